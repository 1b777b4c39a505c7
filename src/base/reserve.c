#include "base/reserve.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#include "base/memory.h"

enum {
    INODES = 8,
    INODES_FOR_STATE = 2,
    OVERHEAD_BYTES_MAX = 1 * MIB, /* that a file system may need for itself, to carry out a call */
};

struct reserve {
    struct disk *disk;
    struct disk_job job;
    bool is_filling;
    _Atomic uint64_t state_bytes;
    _Atomic uint64_t extra_bytes;

    /* Changes of the files take the mutex. What follows may be read without it. */
    pthread_mutex_t mutex;
    _Atomic uint64_t held_bytes;
    _Atomic uint64_t wanted_bytes; /* by the fill that is under way, or 0 */
    _Atomic uint64_t draws;
    atomic_bool is_over_quota;
    atomic_bool is_short;
    _Atomic unsigned inodes;
    atomic_bool needs_fill;
};

struct inode_name {
    char text[sizeof RESERVE_NAME + 12];
};

static struct inode_name inode_name(unsigned number)
{
    struct inode_name name;

    (void)snprintf(name.text, sizeof name.text, RESERVE_NAME ".%u", number);
    return name;
}

static uint64_t whole_pages(uint64_t bytes)
{
    return bytes - bytes % DISK_PAGE_BYTES;
}

static uint64_t reported_free_bytes(struct disk *disk)
{
    uint64_t bytes = 0;

    return disk->free_bytes(disk, &bytes) < 0 ? 0 : bytes;
}

/* For when a call that needed `bytes` has found the disk full. */
static void note_shortage(struct reserve *reserve, uint64_t bytes)
{
    reserve->is_over_quota = reported_free_bytes(reserve->disk) > bytes + OVERHEAD_BYTES_MAX;
    reserve->is_short = reserve->needs_fill = true;
}

/* Also learns what it holds, since someone in need of room may have removed the file. */
static int open_file(struct reserve *reserve)
{
    struct disk *disk = reserve->disk;
    int file = disk->open(disk, RESERVE_NAME, DISK_OPEN_EXISTING);
    uint64_t bytes = 0;

    if (file == -ENOENT || (file >= 0 && disk->size(disk, file, &bytes) == 0))
        reserve->held_bytes = bytes;
    return file;
}

/* Returns whether it freed anything. */
static bool cut(struct reserve *reserve, int file, uint64_t bytes)
{
    if (bytes >= reserve->held_bytes || reserve->disk->truncate(reserve->disk, file, bytes) < 0)
        return false;
    reserve->held_bytes = bytes;
    return true;
}

/* Frees `bytes`, but leaves `floor_bytes`. Returns whether it freed anything. */
static bool release(struct reserve *reserve, uint64_t bytes, uint64_t floor_bytes)
{
    int file = open_file(reserve);

    if (file < 0)
        return false;
    uint64_t left_bytes = whole_pages(reserve->held_bytes - min_u64(bytes, reserve->held_bytes));
    bool has_freed = cut(reserve, file, max_u64(left_bytes, floor_bytes));
    reserve->disk->close(reserve->disk, file);
    return has_freed;
}

void reserve_open(struct disk *disk)
{
    struct reserve *reserve = memory_zeroed(1, sizeof *reserve);

    assert(disk->reserve == NULL);
    disk->reserve = reserve;
    reserve->disk = disk;
    reserve->inodes = INODES; /* until the first fill has looked */
    reserve->needs_fill = true;
    pthread_mutex_init(&reserve->mutex, NULL);

    int file = open_file(reserve);
    if (file >= 0)
        disk->close(disk, file);
}

void reserve_close(struct disk *disk)
{
    pthread_mutex_destroy(&disk->reserve->mutex);
    free(disk->reserve);
    disk->reserve = NULL;
}

struct reserve_status reserve_status(const struct disk *disk)
{
    const struct reserve *reserve = disk->reserve;

    return (struct reserve_status){
        .held_bytes = reserve->held_bytes,
        .draws = reserve->draws,
        .is_filling = reserve->is_filling,
        .is_over_quota = reserve->is_over_quota,
        .is_short = reserve->is_short,
        .lacks_inodes = reserve->inodes <= INODES / 2,
        .needs_fill = reserve->needs_fill,
    };
}

/* Filling. */

static int grow_to(struct reserve *reserve, int file, uint64_t bytes)
{
    struct disk *disk = reserve->disk;
    int result = bytes == 0 ? 0 : disk->allocate(disk, file, bytes);

    if (result == 0)
        reserve->held_bytes = bytes;
    else /* it may have got part of the way */
        (void)disk->truncate(disk, file, reserve->held_bytes);
    return result;
}

/* Takes as much of `bytes` as it can, and returns the error that kept it from the rest, or 0.
 *
 * A call that fails can take milliseconds, and makes other writers fail meanwhile. So it first
 * takes what is said to be free. There may be more, as for root, or less, under a quota: steps that
 * double from one page, and then halve, find out. */
static int grow(struct reserve *reserve, int file, uint64_t bytes)
{
    uint64_t free_bytes = reported_free_bytes(reserve->disk);
    uint64_t step_bytes = DISK_PAGE_BYTES;
    int result = 0;

    (void)grow_to(reserve, file, min_u64(reserve->held_bytes + whole_pages(free_bytes), bytes));
    while (reserve->held_bytes < bytes && step_bytes > 0) {
        int step_result = grow_to(reserve, file, min_u64(reserve->held_bytes + step_bytes, bytes));
        result = result < 0 ? result : step_result;
        step_bytes = result == 0 ? 2 * step_bytes : whole_pages(step_bytes / 2);
    }
    return reserve->held_bytes < bytes ? result : 0;
}

static int fill_blocks(struct reserve *reserve, uint64_t bytes)
{
    struct disk *disk = reserve->disk;
    int file = open_file(reserve);

    if (file == -ENOENT)
        file = disk->open(disk, RESERVE_NAME, DISK_OPEN_EMPTY);
    if (file < 0)
        return file;
    (void)cut(reserve, file, bytes);
    /* Even if it is long enough: a copy of the directory may have made it sparse. */
    int result = grow(reserve, file, bytes);
    disk->close(disk, file);
    return result;
}

/* Returns how many it holds. Draws take the highest numbers first. */
static unsigned fill_inodes(struct disk *disk)
{
    for (unsigned number = 1; number <= INODES; number++) {
        int file = disk->open(disk, inode_name(number).text, DISK_OPEN_EXISTING);
        if (file == -ENOENT)
            file = disk->open(disk, inode_name(number).text, DISK_OPEN_EMPTY);
        if (disk_lacks_room(file))
            return number - 1;
        if (file >= 0)
            disk->close(disk, file);
    }
    return INODES;
}

static void fill_work(struct disk_job *job)
{
    struct reserve *reserve = CONTAINER_OF(job, struct reserve, job);

    pthread_mutex_lock(&reserve->mutex);
    if (disk_lacks_room(fill_blocks(reserve, reserve->wanted_bytes)))
        note_shortage(reserve, DISK_PAGE_BYTES);
    else
        reserve->is_short = reserve->is_over_quota = false;
    if (reserve->needs_fill)
        reserve->inodes = fill_inodes(reserve->disk);
    reserve->needs_fill = reserve->is_short || reserve->inodes < INODES;
    reserve->wanted_bytes = 0;
    pthread_mutex_unlock(&reserve->mutex);
}

static void fill_done(struct disk_job *job)
{
    CONTAINER_OF(job, struct reserve, job)->is_filling = false;
}

void reserve_fill(struct disk *disk, uint64_t bytes)
{
    struct reserve *reserve = disk->reserve;

    assert(!reserve->is_filling);
    reserve->is_filling = true;
    reserve->wanted_bytes = whole_pages(bytes);
    reserve->job = (struct disk_job){.work = fill_work, .done = fill_done};
    disk->submit(disk, &reserve->job);
}

void reserve_limit(struct disk *disk, uint64_t limit_bytes, uint64_t bytes)
{
    struct reserve *reserve = disk->reserve;

    /* In this order: a fill raises `held_bytes`, and then clears `wanted_bytes`. */
    if (reserve->wanted_bytes <= limit_bytes && reserve->held_bytes <= limit_bytes)
        return;
    pthread_mutex_lock(&reserve->mutex);
    reserve->wanted_bytes = min_u64(reserve->wanted_bytes, whole_pages(bytes));
    (void)release(reserve, UINT64_MAX, whole_pages(bytes));
    pthread_mutex_unlock(&reserve->mutex);
}

void reserve_set_terms(struct disk *disk, uint64_t state_bytes, uint64_t extra_bytes)
{
    disk->reserve->state_bytes = whole_pages(state_bytes);
    disk->reserve->extra_bytes = extra_bytes;
}

/* Drawing. */

bool reserve_draw(struct disk *disk, enum reserve_use use, uint64_t bytes)
{
    struct reserve *reserve = disk->reserve;

    if (reserve == NULL)
        return false;
    pthread_mutex_lock(&reserve->mutex);
    note_shortage(reserve, bytes);
    bool has_freed = release(reserve, bytes + reserve->extra_bytes,
                             use == RESERVE_FOR_STATE ? 0 : reserve->state_bytes);
    reserve->draws++;
    pthread_mutex_unlock(&reserve->mutex);
    return has_freed;
}

/* Frees an inode and uses it under the mutex, or a fill might take it back in between. */
static int create_with_inode(struct reserve *reserve, enum reserve_use use, const char *name)
{
    struct disk *disk = reserve->disk;
    unsigned kept = use == RESERVE_FOR_STATE ? 0 : INODES_FOR_STATE;

    pthread_mutex_lock(&reserve->mutex);
    for (unsigned number = INODES; number > kept; number--) {
        reserve->inodes = number - 1;
        if (disk->remove(disk, inode_name(number).text) == 0)
            break;
    }
    int file = disk->open(disk, name, DISK_OPEN_EMPTY);
    reserve->needs_fill = true;
    reserve->draws++;
    pthread_mutex_unlock(&reserve->mutex);
    return file;
}

int reserve_create(struct disk *disk, enum reserve_use use, const char *name)
{
    int file = disk->open(disk, name, DISK_OPEN_EMPTY);

    if (disk_lacks_room(file) && disk->reserve != NULL)
        file = create_with_inode(disk->reserve, use, name);
    /* Some file systems make inodes out of free blocks, and the directory may have to grow. */
    for (uint64_t bytes = DISK_PAGE_BYTES;
         disk_lacks_room(file) && bytes <= OVERHEAD_BYTES_MAX && reserve_draw(disk, use, bytes);
         bytes *= 4)
        file = disk->open(disk, name, DISK_OPEN_EMPTY);
    return file;
}

int reserve_write(struct disk *disk, enum reserve_use use, int file, uint64_t offset,
                  struct slice bytes)
{
    int result = disk->write(disk, file, offset, bytes);
    uint64_t draw_bytes = bytes.length;

    /* The file system may want more for itself, and another writer may be quicker. */
    for (uint64_t more_bytes = DISK_PAGE_BYTES;
         disk_lacks_room(result) && reserve_draw(disk, use, draw_bytes); more_bytes *= 2) {
        result = disk->write(disk, file, offset, bytes);
        draw_bytes = more_bytes;
    }
    return result;
}
