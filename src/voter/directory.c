#include "voter/directory.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/memory.h"

#define DATA_PREFIX "data-"
#define TEMPORARY_PREFIX "fawnd-voter-"
#define READY_FILE "ready"
#define LOCKED_FILE "locked"

enum {
    WALK_FDS_MAX = 8,
    ROOM_MIN_MB = 130, /* etcd allocates two files of 64 MB for its log at once */
};

static struct voter_path join(const char *folder, const char *name)
{
    struct voter_path path;

    if ((size_t)snprintf(path.text, sizeof path.text, "%s/%s", folder, name) >= sizeof path.text)
        path.text[0] = '\0';
    return path;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status;
    (void)kind;
    (void)walk;
    return remove(path);
}

static bool remove_tree(const char *path)
{
    return nftw(path, remove_entry, WALK_FDS_MAX, FTW_DEPTH | FTW_PHYS) == 0 || errno == ENOENT;
}

static bool sync_folder(const char *path)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool synced = fd >= 0 && fsync(fd) == 0;

    if (fd >= 0)
        close(fd);
    return synced;
}

/* Steps to the next entry whose name starts with `prefix`. At the end it closes the listing. */
static const char *next_name(DIR *listing, const char *prefix)
{
    if (listing == NULL)
        return NULL;
    for (const struct dirent *entry = readdir(listing); entry != NULL; entry = readdir(listing))
        if (strncmp(entry->d_name, prefix, strlen(prefix)) == 0)
            return entry->d_name;
    closedir(listing);
    return NULL;
}

/* A voter that was killed has left its temporary folder behind. One that runs holds a lock on
 * its own, which it took before it made LOCKED_FILE. */
static void remove_abandoned(const char *parent)
{
    DIR *listing = opendir(parent);

    for (const char *name; (name = next_name(listing, TEMPORARY_PREFIX)) != NULL;) {
        struct voter_path path = join(parent, name);
        int fd = open(path.text, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
        struct stat status;

        if (fd < 0)
            continue;
        if (fstat(fd, &status) == 0 && status.st_uid == geteuid() &&
            faccessat(fd, LOCKED_FILE, F_OK, 0) == 0 && flock(fd, LOCK_EX | LOCK_NB) == 0)
            (void)remove_tree(path.text);
        close(fd);
    }
}

static bool open_temporary(struct voter_directory *directory, struct error *error)
{
    const char *variable = getenv("TMPDIR");
    const char *parent = variable != NULL && variable[0] == '/' ? variable : "/tmp";
    struct voter_path path = join(parent, TEMPORARY_PREFIX "XXXXXX");

    remove_abandoned(parent);
    if (mkdtemp(path.text) == NULL)
        return error_set(error, "cannot make a folder for etcd in %s: %s; give --data-dir", parent,
                         strerror(errno));
    directory->path = memory_copy_string(path.text);
    directory->is_temporary = true;
    directory->lock_fd = open(path.text, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory->lock_fd < 0 || flock(directory->lock_fd, LOCK_EX) != 0)
        return error_set(error, "cannot lock %s: %s", path.text, strerror(errno));
    return voter_directory_write(directory, LOCKED_FILE, SLICE(""), error);
}

bool voter_directory_open(struct voter_directory *directory, const char *data_dir, bool is_voter,
                          struct error *error)
{
    *directory = (struct voter_directory){.lock_fd = -1};
    if (data_dir == NULL)
        return !is_voter || open_temporary(directory, error);

    struct voter_path path = join(data_dir, "etcd");
    if ((mkdir(path.text, S_IRWXU) == 0 || errno == EEXIST) && sync_folder(data_dir) &&
        access(path.text, R_OK | W_OK | X_OK) == 0)
        directory->path = realpath(path.text, NULL);
    return directory->path != NULL ||
           error_set(error, "cannot use %s/etcd: %s", data_dir, strerror(errno));
}

void voter_directory_close(struct voter_directory *directory)
{
    if (directory->is_temporary) {
        (void)remove_tree(directory->path);
        close(directory->lock_fd);
    }
    free(directory->path);
    *directory = (struct voter_directory){0};
}

struct voter_path voter_directory_path(const struct voter_directory *directory, const char *name)
{
    return join(directory->path, name);
}

struct voter_path voter_directory_data(const struct voter_directory *directory, uint64_t generation)
{
    char name[32];

    (void)snprintf(name, sizeof name, DATA_PREFIX "%016" PRIx64, generation);
    return join(directory->path, name);
}

uint64_t voter_directory_generation(const struct voter_directory *directory)
{
    DIR *listing = opendir(directory->path);
    uint64_t found = 0;

    for (const char *name; (name = next_name(listing, DATA_PREFIX)) != NULL;) {
        uint64_t generation = strtoull(name + strlen(DATA_PREFIX), NULL, 16);
        DIR *log =
            opendir(join(voter_directory_data(directory, generation).text, "member/wal").text);

        /* The log's files have sixteen hexadecimal digits at the start of their names. */
        while (next_name(log, "0000") != NULL)
            found = generation;
    }
    return found;
}

bool voter_directory_discard(const struct voter_directory *directory, struct error *error)
{
    struct voter_path trash = join(directory->path, "discarded");
    DIR *listing = opendir(directory->path);
    bool is_done = remove_tree(trash.text);

    for (const char *name; (name = next_name(listing, DATA_PREFIX)) != NULL;)
        is_done = is_done && rename(join(directory->path, name).text, trash.text) == 0 &&
                  sync_folder(directory->path) && remove_tree(trash.text);
    return is_done || error_set(error, "cannot delete etcd's data in %s: %s", directory->path,
                                strerror(errno));
}

bool voter_directory_check_room(const struct voter_directory *directory, struct error *error)
{
    struct statvfs status;

    return statvfs(directory->path, &status) != 0 || status.f_blocks == 0 ||
           (uint64_t)status.f_bavail * status.f_frsize >= (uint64_t)ROOM_MIN_MB * MIB ||
           error_set(error, "etcd needs %d MB of free disk space in %s; make room there",
                     ROOM_MIN_MB, directory->path);
}

bool voter_directory_write(const struct voter_directory *directory, const char *name,
                           struct slice contents, struct error *error)
{
    struct voter_path draft = join(directory->path, "draft");
    struct voter_path path = join(directory->path, name);

    (void)mkdir(directory->path, S_IRWXU); /* in case it has been deleted to be rid of the data */
    int fd = open(draft.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (fd >= 0)
        errno = ENOSPC; /* which is what a short write means */
    bool is_written =
        fd >= 0 && write(fd, contents.bytes, contents.length) == (ssize_t)contents.length &&
        fsync(fd) == 0 && rename(draft.text, path.text) == 0 && sync_folder(directory->path);

    if (!is_written)
        error_set(error, "cannot write %s: %s", path.text, strerror(errno));
    if (fd >= 0)
        close(fd);
    return is_written;
}

bool voter_directory_is_ready(const struct voter_directory *directory)
{
    return directory->path != NULL && access(join(directory->path, READY_FILE).text, F_OK) == 0;
}

bool voter_directory_mark_ready(const struct voter_directory *directory, struct error *error)
{
    return directory->path == NULL ||
           voter_directory_write(directory, READY_FILE, SLICE(""), error);
}
