#include "disk/posix.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/memory.h"
#include "disk/queue.h"
#include "disk/view.h"

#define PROBE_NAME ".probe"

enum {
    DIRECTORY_FLAGS = O_RDONLY | O_DIRECTORY | O_CLOEXEC,
    DIRECTORY_MODE = 0700,
    FILE_MODE = 0600,
};

struct disk_posix {
    char *path;
    int directory; /* holds the lock */
    bool read_only;
    struct disk_queue queue;
};

static struct disk_posix *posix_of(struct disk *disk)
{
    return CONTAINER_OF(disk, struct disk_posix, queue.disk);
}

static int outcome(int returned)
{
    return returned < 0 ? -errno : returned;
}

static int posix_open_file(struct disk *disk, const char *name, enum disk_open_mode mode)
{
    struct disk_posix *posix = posix_of(disk);
    int flags = O_CLOEXEC | (posix->read_only ? O_RDONLY : O_RDWR);

    if (mode == DISK_OPEN_EMPTY) {
        if (posix->read_only)
            return -EROFS;
        flags |= O_CREAT | O_TRUNC;
    }
    int file = outcome(openat(posix->directory, name, flags, FILE_MODE));
    if (file >= 0)
        (void)posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM); /* read only what is asked for */
    return file;
}

static int posix_reopen(struct disk *disk, int file, const char *name)
{
    int other = posix_open_file(disk, name, DISK_OPEN_EXISTING);

    if (other < 0)
        return other;
    int result = dup3(other, file, O_CLOEXEC) < 0 ? -errno : 0;
    close(other);
    return result;
}

static void posix_close_file(struct disk *disk, int file)
{
    (void)disk;
    close(file);
}

static int posix_size(struct disk *disk, int file, uint64_t *bytes)
{
    struct stat status;

    (void)disk;
    if (fstat(file, &status) != 0)
        return -errno;
    *bytes = (uint64_t)status.st_size;
    return 0;
}

static bool posix_has_extra_block(struct disk *disk, int file)
{
    struct stat status;

    (void)disk;
    return fstat(file, &status) == 0 &&
           status.st_blocks * S_BLKSIZE >= status.st_size + DISK_PAGE_BYTES;
}

static int posix_read(struct disk *disk, int file, uint64_t offset, void *bytes, size_t length)
{
    (void)disk;
    for (size_t done = 0; done < length;) {
        ssize_t count = pread(file, (char *)bytes + done, length - done, (off_t)(offset + done));
        if (count > 0)
            done += (size_t)count;
        else if (count == 0)
            return -ENODATA;
        else if (errno != EINTR)
            return -errno;
    }
    return 0;
}

/* A read of a file comes up short only at the end, and O_DIRECT could not go on from there. */
static int read_or_zero(int file, uint64_t offset, void *bytes, size_t length)
{
    ssize_t count = TEMP_FAILURE_RETRY(pread(file, bytes, length, (off_t)offset));

    if (count < 0)
        return -errno;
    memset((char *)bytes + count, 0, length - (size_t)count);
    return 0;
}

static int posix_read_device(struct disk *disk, const char *name, uint64_t offset, void *bytes,
                             size_t length)
{
    int file = outcome(openat(posix_of(disk)->directory, name, O_RDONLY | O_CLOEXEC));

    if (file < 0)
        return file;
    int result = outcome(fcntl(file, F_SETFL, O_DIRECT));
    if (result == 0)
        result = read_or_zero(file, offset, bytes, length);
    /* Some file systems have no O_DIRECT, or want larger units for it. */
    if (result == -EINVAL) {
        (void)fcntl(file, F_SETFL, 0);
        (void)posix_fadvise(file, (off_t)offset, (off_t)length, POSIX_FADV_DONTNEED);
        result = read_or_zero(file, offset, bytes, length);
        (void)posix_fadvise(file, (off_t)offset, (off_t)length, POSIX_FADV_DONTNEED);
    }
    close(file);
    return result;
}

static int posix_write(struct disk *disk, int file, uint64_t offset, struct slice bytes)
{
    (void)disk;
    while (bytes.length > 0) {
        ssize_t count = pwrite(file, bytes.bytes, bytes.length, (off_t)offset);
        if (count > 0)
            offset += slice_take(&bytes, (size_t)count).length;
        else if (count == 0)
            return -EIO;
        else if (errno != EINTR)
            return -errno;
    }
    disk_view_refresh(file);
    return 0;
}

static int posix_allocate(struct disk *disk, int file, uint64_t bytes)
{
    (void)disk;
    return -posix_fallocate(file, 0, (off_t)bytes);
}

static int posix_truncate(struct disk *disk, int file, uint64_t bytes)
{
    (void)disk;
    return outcome(ftruncate(file, (off_t)bytes));
}

static int posix_sync(struct disk *disk, int file)
{
    return posix_of(disk)->read_only ? 0 : outcome(fdatasync(file));
}

static void posix_start_writeback(struct disk *disk, int file, uint64_t offset, uint64_t length)
{
    (void)disk;
    (void)sync_file_range(file, (off_t)offset, (off_t)length, SYNC_FILE_RANGE_WRITE);
}

static int posix_rename(struct disk *disk, const char *from, const char *to)
{
    struct disk_posix *posix = posix_of(disk);

    if (posix->read_only)
        return -EROFS;
    return outcome(renameat(posix->directory, from, posix->directory, to));
}

static int posix_remove(struct disk *disk, const char *name)
{
    struct disk_posix *posix = posix_of(disk);

    return posix->read_only ? -EROFS : outcome(unlinkat(posix->directory, name, 0));
}

static int posix_sync_directory(struct disk *disk)
{
    struct disk_posix *posix = posix_of(disk);

    return posix->read_only ? 0 : outcome(fsync(posix->directory));
}

static int is_file(const struct dirent *entry)
{
    return entry->d_type != DT_DIR && entry->d_name[0] != '.';
}

static int posix_list(struct disk *disk, void (*visit)(void *context, const char *name),
                      void *context)
{
    struct dirent **entries;
    int count = scandirat(posix_of(disk)->directory, ".", &entries, is_file, alphasort);

    if (count < 0)
        return -errno;
    for (int i = 0; i < count; i++) {
        visit(context, entries[i]->d_name);
        free(entries[i]);
    }
    free((void *)entries);
    return 0;
}

static int posix_free_bytes(struct disk *disk, uint64_t *bytes)
{
    struct statvfs status;

    if (fstatvfs(posix_of(disk)->directory, &status) != 0)
        return -errno;
    *bytes = (uint64_t)status.f_bavail * status.f_frsize;
    return 0;
}

static const struct disk posix_calls = {
    .open = posix_open_file,
    .reopen = posix_reopen,
    .close = posix_close_file,
    .size = posix_size,
    .has_extra_block = posix_has_extra_block,
    .read = posix_read,
    .read_device = posix_read_device,
    .write = posix_write,
    .allocate = posix_allocate,
    .truncate = posix_truncate,
    .sync = posix_sync,
    .start_writeback = posix_start_writeback,
    .rename = posix_rename,
    .remove = posix_remove,
    .sync_directory = posix_sync_directory,
    .list = posix_list,
    .free_bytes = posix_free_bytes,
    .map = disk_view_map,
    .unmap = disk_view_unmap,
    .remap = disk_view_remap,
    .resident = disk_view_resident,
    .submit = disk_queue_submit,
    .fetch = disk_queue_fetch,
    .poll = disk_queue_poll,
    .drain = disk_queue_drain,
};

/* Makes one directory, durably, unless its name is taken. */
static int make_directory(const char *path)
{
    if (access(path, F_OK) == 0)
        return 0;
    if (mkdir(path, DIRECTORY_MODE) != 0)
        return errno == EEXIST ? 0 : -errno;

    char *copy = memory_copy_string(path);
    int parent = outcome(open(dirname(copy), DIRECTORY_FLAGS));
    free(copy);
    if (parent < 0)
        return parent;
    int result = outcome(fsync(parent));
    close(parent);
    return result;
}

static int make_directories(char *path)
{
    for (char *slash = strchr(path, '/'); slash != NULL; slash = strchr(slash + 1, '/')) {
        if (slash == path)
            continue;
        *slash = '\0';
        int result = make_directory(path);
        *slash = '/';
        if (result < 0)
            return result;
    }
    return make_directory(path);
}

/* Permission bits do not tell of read-only mounts, or of what root may not do. */
static int probe_writing(struct disk *disk)
{
    int file = posix_open_file(disk, PROBE_NAME, DISK_OPEN_EMPTY);

    if (disk_lacks_room(file))
        return 0; /* a full store can still serve, and delete */
    if (file < 0)
        return file;
    close(file);
    return posix_remove(disk, PROBE_NAME);
}

static bool lock_directory(struct disk_posix *posix, struct error *error)
{
    const char *path = posix->path;
    int result = posix->read_only ? 0 : make_directories(posix->path);

    if (result < 0)
        return error_set(error, "cannot create the data directory %s: %s", path, strerror(-result));
    posix->directory = open(path, DIRECTORY_FLAGS);
    if (posix->directory < 0)
        return error_set(error, "cannot open the data directory %s: %s", path, strerror(errno));
    if (flock(posix->directory, (posix->read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
        if (errno == EWOULDBLOCK)
            return error_set(error, "the data directory %s is locked: another fawnd is using it",
                             path);
        return error_set(error, "cannot lock the data directory %s: %s", path, strerror(errno));
    }
    result = posix->read_only ? 0 : probe_writing(&posix->queue.disk);
    if (result < 0)
        return error_set(error, "the data directory %s is not writable: %s", path,
                         strerror(-result));
    return true;
}

static void release(struct disk_posix *posix)
{
    if (posix->directory >= 0)
        close(posix->directory);
    free(posix->path);
    free(posix);
}

struct disk *disk_posix_open(const struct disk_posix_config *config, struct error *error)
{
    struct disk_posix *posix = memory_zeroed(1, sizeof *posix);

    posix->queue.disk = posix_calls;
    posix->queue.disk.path = posix->path = memory_copy_string(config->path);
    posix->directory = -1;
    posix->read_only = config->read_only;
    if (!lock_directory(posix, error) ||
        !disk_queue_open(&posix->queue, config->no_io_uring, error)) {
        release(posix);
        return NULL;
    }
    return &posix->queue.disk;
}

void disk_posix_close(struct disk *disk)
{
    disk_queue_close(&posix_of(disk)->queue);
    release(posix_of(disk));
}

int disk_posix_event_fd(struct disk *disk)
{
    return posix_of(disk)->queue.event_fd;
}

const char *disk_posix_read_engine(struct disk *disk)
{
    return posix_of(disk)->queue.uring != NULL ? "io_uring" : "threads";
}
