#include "fake_disk.h"

#include <errno.h>
#include <stdio.h>

#include "base/memory.h"
#include "base/reserve.h"
#include "fake_files.h"

#define DEFAULT_CAPACITY_BYTES (UINT64_C(1) << 30)

enum { OPEN_FILES_MAX = 4096, FIRST_FILE_NUMBER = 3 };

struct fake_device {
    struct fake_files files;
    struct fake_file *open_files[OPEN_FILES_MAX];

    enum fake_fault fault;
    unsigned fault_calls;
    uint64_t fault_countdown;
    bool struck;

    struct list waiting_jobs;
    struct list waiting_fetches;
    size_t waiting_count;
    struct list finished_jobs;
    struct list finished_fetches;
};

static struct fake_disk *fake_of(struct disk *disk)
{
    return CONTAINER_OF(disk, struct fake_disk, disk);
}

static struct fake_files *files_of(struct disk *disk)
{
    return &fake_of(disk)->device->files;
}

static struct fake_file *file_of(struct disk *disk, int file)
{
    assert(file >= 0 && file < OPEN_FILES_MAX && fake_of(disk)->device->open_files[file] != NULL);
    return fake_of(disk)->device->open_files[file];
}

static struct fake_file *named(const struct fake_disk *fake, const char *name)
{
    struct fake_file *file = fake_files_find(&fake->device->files, name);

    assert(file != NULL);
    return file;
}

/* Counts a call, and returns whether it is to fail. */
static bool fails(struct disk *disk, enum fake_call call)
{
    struct fake_disk *fake = fake_of(disk);
    struct fake_device *device = fake->device;

    if (fake->off)
        return true;
    fake->stats.calls++;
    if (device->fault_countdown == 0 || (device->fault_calls & call) == 0)
        return false;
    if (device->fault_countdown > 1) {
        device->fault_countdown--;
        return false;
    }
    if (device->fault != FAKE_FAULT_FAIL_FROM)
        device->fault_countdown = 0;
    fake->off = device->fault == FAKE_FAULT_POWER_OFF;
    fake->stats.faults++;
    device->struck = true;
    return true;
}

static int fault_result(struct disk *disk)
{
    return fake_of(disk)->off ? -EIO : -fake_of(disk)->fault_error;
}

static size_t size_of(const struct fake_file *file)
{
    return max_size(file->cached.end, file->allocated_bytes);
}

static void note_resize(struct fake_disk *fake, size_t old_bytes, size_t new_bytes)
{
    const struct fake_file *reserve = fake_files_find(&fake->device->files, RESERVE_NAME);

    fake->stats.used_bytes = fake->stats.used_bytes - old_bytes + new_bytes;
    if (new_bytes > old_bytes)
        fake->stats.peak_used_bytes = max_u64(fake->stats.peak_used_bytes, fake->stats.used_bytes);
    fake->stats.peak_stored_bytes =
        max_u64(fake->stats.peak_stored_bytes,
                fake->stats.used_bytes - (reserve == NULL ? 0 : reserve->allocated_bytes));
}

static void set_size(struct fake_disk *fake, struct fake_file *file, size_t bytes)
{
    size_t old_bytes = size_of(file);

    if (file->allocated_bytes > 0)
        file->allocated_bytes = bytes;
    else
        fake_file_truncate(file, bytes);
    note_resize(fake, old_bytes, bytes);
}

/* As on a real disk, a removed file takes up room for as long as it is open or mapped. */
static void recount(struct fake_disk *fake)
{
    struct fake_files *files = &fake->device->files;
    size_t bytes = 0;

    LIST_EACH(at, &files->files) {
        struct fake_file *file = CONTAINER_OF(at, struct fake_file, entry);
        if (file->opens > 0 || !list_is_empty(&file->views))
            bytes += size_of(file);
    }
    for (size_t i = 0; i < files->cached.count; i++) {
        struct fake_file *file = files->cached.names[i].file;
        if (file->opens == 0 && list_is_empty(&file->views))
            bytes += size_of(file);
    }
    note_resize(fake, (size_t)fake->stats.used_bytes, bytes);
}

static uint64_t room_bytes(const struct fake_disk *fake)
{
    return fake->capacity_bytes - min_u64(fake->capacity_bytes, fake->stats.used_bytes);
}

static int call_open(struct disk *disk, const char *name, enum disk_open_mode mode)
{
    struct fake_disk *fake = fake_of(disk);
    struct fake_file *file = fake_files_find(files_of(disk), name);
    int number = FIRST_FILE_NUMBER;

    assert(name[0] != '\0' && strlen(name) < FAKE_NAME_BYTES && strchr(name, '/') == NULL);
    if (fails(disk, FAKE_CALL_OPEN))
        return fault_result(disk);
    while (fake->device->open_files[number] != NULL) {
        if (++number == OPEN_FILES_MAX)
            return -EMFILE;
    }
    if (file == NULL && mode == DISK_OPEN_EXISTING)
        return -ENOENT;
    if (file == NULL && fake_disk_file_count(fake) >= fake->files_max) {
        fake->stats.faults++;
        return -ENOSPC;
    }
    if (file == NULL) {
        file = fake_files_rename(files_of(disk), NULL, name);
    } else if (mode == DISK_OPEN_EMPTY) {
        set_size(fake, file, 0);
    }
    file->references++;
    file->opens++;
    fake->device->open_files[number] = file;
    fake->stats.open_files++;
    return number;
}

static void call_close(struct disk *disk, int number)
{
    struct fake_disk *fake = fake_of(disk);
    struct fake_file *file = file_of(disk, number);

    file->opens--;
    fake_file_release(file);
    fake->device->open_files[number] = NULL;
    fake->stats.open_files--;
    recount(fake);
}

static int call_reopen(struct disk *disk, int number, const char *name)
{
    struct fake_file **open_files = fake_of(disk)->device->open_files;
    struct fake_file *old = file_of(disk, number);
    int other = call_open(disk, name, DISK_OPEN_EXISTING);

    if (other < 0)
        return other;
    open_files[number] = open_files[other];
    open_files[other] = old;
    call_close(disk, other);
    return 0;
}

static int call_size(struct disk *disk, int number, uint64_t *bytes)
{
    if (fails(disk, FAKE_CALL_OTHER))
        return fault_result(disk);
    *bytes = size_of(file_of(disk, number));
    return 0;
}

static bool call_has_extra_block(struct disk *disk, int number)
{
    (void)file_of(disk, number);
    return false;
}

static int call_read(struct disk *disk, int number, uint64_t offset, void *bytes, size_t length)
{
    struct fake_file *file = file_of(disk, number);

    if (fails(disk, FAKE_CALL_READ))
        return fault_result(disk);
    if (length == 0)
        return 0;
    if (offset > file->cached.end || length > file->cached.end - offset)
        return -ENODATA;
    fake_of(disk)->stats.cold_reads += fake_file_warm(file, offset, length);
    memcpy(bytes, file->cached.memory + offset, length);
    return 0;
}

static int call_read_device(struct disk *disk, const char *name, uint64_t offset, void *bytes,
                            size_t length)
{
    const struct fake_file *file = fake_files_find(files_of(disk), name);

    assert((offset | length | (uintptr_t)bytes) % DISK_PAGE_BYTES == 0);
    if (fails(disk, FAKE_CALL_READ))
        return fault_result(disk);
    if (file == NULL)
        return -ENOENT;

    struct buffer contents = fake_file_on_device(file);
    fake_resize(&contents, (size_t)offset + length);
    memcpy(bytes, contents.memory + offset, length);
    buffer_free(&contents);
    fake_of(disk)->stats.device_bytes += length;
    return 0;
}

static int call_write(struct disk *disk, int number, uint64_t offset, struct slice bytes)
{
    struct fake_disk *fake = fake_of(disk);
    struct fake_file *file = file_of(disk, number);
    size_t old_bytes = file->cached.end;
    uint64_t limit = old_bytes + room_bytes(fake);
    int result = 0;

    if (fails(disk, FAKE_CALL_WRITE)) {
        result = fault_result(disk);
        bytes.length =
            fake->off ? 0 : (size_t)random_below(&files_of(disk)->random, bytes.length + 1);
    }
    if (bytes.length > 0 && offset + bytes.length > limit) {
        result = -ENOSPC;
        bytes.length = (size_t)(limit - min_u64(limit, offset));
        fake->stats.faults++;
    }
    fake->stats.writes++;
    fake->stats.written_bytes += bytes.length;
    fake->stats.scattered_writes += offset != old_bytes;
    fake_file_write(file, offset, bytes);
    note_resize(fake, old_bytes, file->cached.end);
    return result;
}

static int call_allocate(struct disk *disk, int number, uint64_t bytes)
{
    struct fake_disk *fake = fake_of(disk);
    struct fake_file *file = file_of(disk, number);
    size_t old_bytes = size_of(file);

    if (fails(disk, FAKE_CALL_WRITE))
        return fault_result(disk);
    if (bytes > old_bytes + room_bytes(fake))
        return -ENOSPC;
    file->allocated_bytes = max_size(old_bytes, (size_t)bytes);
    note_resize(fake, old_bytes, size_of(file));
    return 0;
}

static int call_truncate(struct disk *disk, int number, uint64_t bytes)
{
    struct fake_file *file = file_of(disk, number);

    if (fails(disk, FAKE_CALL_WRITE))
        return fault_result(disk);
    set_size(fake_of(disk), file, (size_t)bytes);
    return 0;
}

static int call_sync(struct disk *disk, int number)
{
    struct fake_disk *fake = fake_of(disk);
    bool failed = fails(disk, FAKE_CALL_SYNC);

    if (!fake->off)
        fake_file_sync(files_of(disk), file_of(disk, number),
                       failed ? FAKE_LOSS_RANDOM : FAKE_LOSS_KEEP);
    /* Pages that an earlier sync lost stay lost, but the file's length is in its inode. */
    if (!fake->off && !failed)
        fake_file_sync_length(file_of(disk, number));
    fake->stats.syncs += !failed;
    return failed ? fault_result(disk) : 0;
}

static void call_start_writeback(struct disk *disk, int number, uint64_t offset, uint64_t length)
{
    (void)file_of(disk, number), (void)offset, (void)length;
}

static int call_rename(struct disk *disk, const char *from, const char *to)
{
    if (fails(disk, FAKE_CALL_NAME))
        return fault_result(disk);
    if (fake_files_find(files_of(disk), from) == NULL)
        return -ENOENT;
    (void)fake_files_rename(files_of(disk), from, to);
    recount(fake_of(disk));
    return 0;
}

static int call_remove(struct disk *disk, const char *name)
{
    return call_rename(disk, name, NULL);
}

static int call_sync_directory(struct disk *disk)
{
    if (fails(disk, FAKE_CALL_SYNC))
        return fault_result(disk);
    fake_files_sync_names(files_of(disk), NULL);
    fake_of(disk)->stats.syncs++;
    return 0;
}

static int call_list(struct disk *disk, void (*visit)(void *context, const char *name),
                     void *context)
{
    const struct fake_directory *directory = &files_of(disk)->cached;
    size_t count = directory->count;

    if (fails(disk, FAKE_CALL_OTHER))
        return fault_result(disk);
    /* A copy, since `visit` may remove files; backwards, since no order is promised. */
    struct fake_name *names = memory_zeroed(count, sizeof *names);
    for (size_t i = 0; i < count; i++)
        names[i] = directory->names[count - 1 - i];
    for (size_t i = 0; i < count; i++)
        visit(context, names[i].text);
    free(names);
    return 0;
}

static int call_free_bytes(struct disk *disk, uint64_t *bytes)
{
    if (fails(disk, FAKE_CALL_OTHER))
        return fault_result(disk);
    fake_of(disk)->stats.measurements++;
    *bytes = room_bytes(fake_of(disk)) + (fake_of(disk)->is_quota ? DEFAULT_CAPACITY_BYTES : 0);
    return 0;
}

static int call_map(struct disk *disk, int number, size_t length, const char **view)
{
    if (fails(disk, FAKE_CALL_OTHER))
        return fault_result(disk);
    if (length == 0)
        return -EINVAL;
    *view = fake_file_map(file_of(disk, number), length)->bytes;
    fake_of(disk)->stats.views++;
    return 0;
}

static struct fake_view *view_around(struct disk *disk, const char *address)
{
    LIST_EACH(file, &files_of(disk)->files) {
        LIST_EACH(at, &CONTAINER_OF(file, struct fake_file, entry)->views) {
            struct fake_view *view = CONTAINER_OF(at, struct fake_view, entry);
            if ((uintptr_t)address - (uintptr_t)view->bytes < view->length)
                return view;
        }
    }
    abort();
}

static void call_unmap(struct disk *disk, const char *bytes, size_t length)
{
    struct fake_view *view = view_around(disk, bytes);

    assert(view->bytes == bytes && view->length == length);
    fake_view_unmap(view);
    fake_of(disk)->stats.views--;
    recount(fake_of(disk));
}

static int call_remap(struct disk *disk, int number, const char *bytes, size_t offset,
                      size_t length)
{
    struct fake_view *view = view_around(disk, bytes);

    assert(view->bytes == bytes && length > 0 && offset + length <= view->length);
    if (fails(disk, FAKE_CALL_OTHER))
        return fault_result(disk);
    fake_view_remap(view, file_of(disk, number));
    fake_of(disk)->stats.remaps++;
    recount(fake_of(disk));
    return 0;
}

static int call_resident(struct disk *disk, const char *from, size_t length, unsigned char *pages)
{
    if (length == 0)
        return 0;
    struct fake_view *view = view_around(disk, from);
    size_t offset = (size_t)(from - view->bytes);

    assert(offset % DISK_PAGE_BYTES == 0 && offset + length < view->length + DISK_PAGE_BYTES);
    for (size_t page = 0; page * DISK_PAGE_BYTES < length; page++)
        pages[page] = fake_file_is_resident(view->file, offset / DISK_PAGE_BYTES + page);
    return 0;
}

static void call_submit(struct disk *disk, struct disk_job *job)
{
    list_append(&fake_of(disk)->device->waiting_jobs, &job->entry);
    fake_of(disk)->device->waiting_count++;
}

static void call_fetch(struct disk *disk, struct disk_fetch *fetch)
{
    list_append(&fake_of(disk)->device->waiting_fetches, &fetch->entry);
    fake_of(disk)->device->waiting_count++;
}

static void carry_out_job(struct fake_disk *fake, struct disk_job *job)
{
    list_remove(&job->entry);
    job->work(job);
    list_append(&fake->device->finished_jobs, &job->entry);
}

static void carry_out_fetch(struct fake_disk *fake, struct disk_fetch *fetch)
{
    struct fake_file *file = file_of(&fake->disk, fetch->file);

    list_remove(&fetch->entry);
    fetch->result = fails(&fake->disk, FAKE_CALL_READ) ? -EIO : 0;
    fake->stats.fetches++;
    if (fetch->result == 0)
        fake->stats.cold_fetches += fake_file_warm(file, fetch->offset, fetch->length);
    if (fetch->result == 0 && fetch->copy != NULL && fetch->offset < file->cached.end)
        memcpy(fetch->copy, file->cached.memory + fetch->offset,
               min_size(fetch->length, file->cached.end - (size_t)fetch->offset));
    list_append(&fake->device->finished_fetches, &fetch->entry);
}

static void carry_out_one(struct fake_disk *fake)
{
    struct fake_device *device = fake->device;
    uint64_t skipped = random_below(&device->files.random, device->waiting_count--);

    LIST_EACH(at, &device->waiting_jobs) {
        if (skipped-- == 0) {
            carry_out_job(fake, CONTAINER_OF(at, struct disk_job, entry));
            return;
        }
    }
    struct list *at = device->waiting_fetches.next;
    for (; skipped > 0; skipped--)
        at = at->next;
    carry_out_fetch(fake, CONTAINER_OF(at, struct disk_fetch, entry));
}

static void call_done(struct fake_device *device)
{
    struct list *entry;

    while ((entry = list_pop(&device->finished_fetches)) != NULL) {
        struct disk_fetch *fetch = CONTAINER_OF(entry, struct disk_fetch, entry);
        fetch->done(fetch, fetch->result);
    }
    while ((entry = list_pop(&device->finished_jobs)) != NULL) {
        struct disk_job *job = CONTAINER_OF(entry, struct disk_job, entry);
        job->done(job);
    }
}

static void call_poll(struct disk *disk)
{
    struct fake_disk *fake = fake_of(disk);

    while (!fake->stepped && fake_disk_can_step(fake))
        carry_out_one(fake);
    call_done(fake->device);
}

static void call_drain(struct disk *disk)
{
    struct fake_disk *fake = fake_of(disk);

    for (call_done(fake->device); fake->device->waiting_count > 0; call_done(fake->device))
        carry_out_one(fake);
}

static const struct disk fake_calls = {
    .path = "fake",
    .open = call_open,
    .reopen = call_reopen,
    .close = call_close,
    .size = call_size,
    .has_extra_block = call_has_extra_block,
    .read = call_read,
    .read_device = call_read_device,
    .write = call_write,
    .allocate = call_allocate,
    .truncate = call_truncate,
    .sync = call_sync,
    .start_writeback = call_start_writeback,
    .rename = call_rename,
    .remove = call_remove,
    .sync_directory = call_sync_directory,
    .list = call_list,
    .free_bytes = call_free_bytes,
    .map = call_map,
    .unmap = call_unmap,
    .remap = call_remap,
    .resident = call_resident,
    .submit = call_submit,
    .fetch = call_fetch,
    .poll = call_poll,
    .drain = call_drain,
};

struct fake_disk *fake_disk_new(uint64_t seed)
{
    struct fake_disk *fake = memory_zeroed(1, sizeof *fake);

    fake->disk = fake_calls;
    fake->capacity_bytes = DEFAULT_CAPACITY_BYTES;
    fake->files_max = SIZE_MAX;
    fake->fault_error = EIO;
    fake->device = memory_zeroed(1, sizeof *fake->device);
    fake_files_init(&fake->device->files, seed);
    fake_disk_crash(fake);
    return fake;
}

void fake_disk_free(struct fake_disk *fake)
{
    fake_files_free(&fake->device->files);
    free(fake->device);
    free(fake);
}

void fake_disk_arm(struct fake_disk *fake, enum fake_fault fault, unsigned calls, uint64_t nth)
{
    fake->device->fault = fault;
    fake->device->fault_calls = calls;
    fake->device->fault_countdown = nth;
    fake->device->struck = false;
}

bool fake_disk_struck(const struct fake_disk *fake)
{
    return fake->device->struck;
}

void fake_disk_crash(struct fake_disk *fake)
{
    struct fake_device *device = fake->device;

    list_init(&device->waiting_jobs);
    list_init(&device->waiting_fetches);
    list_init(&device->finished_jobs);
    list_init(&device->finished_fetches);
    device->waiting_count = 0;
    device->fault_countdown = 0;
    fake->off = false;
}

bool fake_disk_power_cut(struct fake_disk *fake, enum fake_loss loss)
{
    bool at_stake = fake_files_cut_power(&fake->device->files, loss);
    uint64_t peak_used_bytes = fake->stats.peak_used_bytes;

    fake_disk_crash(fake);
    recount(fake);
    /* A removed file may have come back beside the one that took its room. No call did that. */
    fake->stats.peak_used_bytes = peak_used_bytes;
    return at_stake;
}

void fake_disk_settle(struct fake_disk *fake)
{
    struct fake_files *files = &fake->device->files;

    fake_files_sync_names(files, NULL);
    LIST_EACH(at, &files->files)
        fake_file_sync(files, CONTAINER_OF(at, struct fake_file, entry), FAKE_LOSS_KEEP);
}

bool fake_disk_can_step(const struct fake_disk *fake)
{
    return !fake->hung && fake->device->waiting_count > 0;
}

bool fake_disk_step(struct fake_disk *fake)
{
    if (!fake_disk_can_step(fake))
        return false;
    carry_out_one(fake);
    return true;
}

bool fake_disk_has_finished(const struct fake_disk *fake)
{
    return !list_is_empty(&fake->device->finished_jobs) ||
           !list_is_empty(&fake->device->finished_fetches);
}

void fake_disk_drop_cache(struct fake_disk *fake, unsigned percent)
{
    struct fake_files *files = &fake->device->files;

    LIST_EACH(at, &files->files) {
        struct fake_file *file = CONTAINER_OF(at, struct fake_file, entry);

        fake_resize(&file->cold, (file->cached.end + DISK_PAGE_BYTES - 1) / DISK_PAGE_BYTES);
        for (size_t page = 0; page < file->cold.end; page++) {
            if (random_below(&files->random, 100) < percent)
                file->cold.memory[page] = 1;
        }
    }
}

size_t fake_disk_file_count(const struct fake_disk *fake)
{
    return fake->device->files.cached.count;
}

const char *fake_disk_file_name(const struct fake_disk *fake, size_t position)
{
    assert(position < fake_disk_file_count(fake));
    return fake->device->files.cached.names[position].text;
}

bool fake_disk_has_file(const struct fake_disk *fake, const char *name)
{
    return fake_files_find(&fake->device->files, name) != NULL;
}

struct slice fake_disk_contents(const struct fake_disk *fake, const char *name)
{
    return buffer_slice(&named(fake, name)->cached);
}

void fake_disk_put(struct fake_disk *fake, const char *name, struct slice contents)
{
    struct fake_files *files = &fake->device->files;
    char copy[FAKE_NAME_BYTES]; /* `name` may be the directory's own */

    (void)snprintf(copy, sizeof copy, "%s", name);
    struct fake_file *file = fake_files_find(files, copy);
    if (file == NULL)
        file = fake_files_rename(files, NULL, copy);
    fake_file_write(file, 0, contents);
    fake_file_truncate(file, contents.length);
    fake_file_sync(files, file, FAKE_LOSS_KEEP);
    fake_files_sync_names(files, copy);
    recount(fake);
}

void fake_disk_flip_bit(struct fake_disk *fake, const char *name, uint64_t bit)
{
    struct fake_file *file = named(fake, name);
    size_t offset = (size_t)(bit / 8);

    assert(offset < file->cached.end);
    char byte = (char)(file->cached.memory[offset] ^ (1 << bit % 8));
    fake_file_write(file, offset, (struct slice){&byte, 1});
    fake_file_sync(&fake->device->files, file, FAKE_LOSS_KEEP);
}

void fake_disk_truncate(struct fake_disk *fake, const char *name, uint64_t bytes)
{
    struct fake_file *file = named(fake, name);

    fake_file_truncate(file, bytes);
    fake_file_sync(&fake->device->files, file, FAKE_LOSS_KEEP);
    recount(fake);
}

void fake_disk_remove(struct fake_disk *fake, const char *name)
{
    struct fake_files *files = &fake->device->files;
    char copy[FAKE_NAME_BYTES]; /* `name` may be the directory's own */

    (void)snprintf(copy, sizeof copy, "%s", name);
    (void)fake_files_rename(files, copy, NULL);
    fake_files_sync_names(files, copy);
    recount(fake);
}

bool fake_disk_device_has(const struct fake_disk *fake, const char *name)
{
    return slice_equal(buffer_slice(&named(fake, name)->durable), fake_disk_contents(fake, name));
}

bool fake_disk_rot_bit(struct fake_disk *fake, const char *name, uint64_t bit)
{
    struct buffer *durable = &named(fake, name)->durable;

    if (bit / 8 >= durable->end)
        return false;
    durable->memory[bit / 8] = (char)(durable->memory[bit / 8] ^ (1 << bit % 8));
    return true;
}

void fake_disk_fill(struct fake_disk *fake, uint64_t left_bytes)
{
    fake->capacity_bytes = fake->stats.used_bytes + left_bytes;
}

void fake_disk_make_room(struct fake_disk *fake)
{
    fake->capacity_bytes = DEFAULT_CAPACITY_BYTES;
    fake->files_max = SIZE_MAX;
    fake->is_quota = false;
    if (fake->fault_error == ENOSPC)
        fake->device->fault_countdown = 0;
    fake->fault_error = EIO;
}
