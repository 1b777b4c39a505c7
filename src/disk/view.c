#include "disk/view.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    VIEWS_MAX = 1 << 18 /* four times the mappings that Linux allows by default */
};

struct mapping {
    _Atomic(char *) start; /* NULL in a free slot */
    _Atomic size_t length;
    atomic_bool patched; /* zeroes stand in for some page */
    dev_t device;
    ino_t inode;
};

/* A signal handler belongs to the whole process, and so does this. The handler takes no lock. */
static pthread_once_t handler_once = PTHREAD_ONCE_INIT;
static pthread_mutex_t views_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct sigaction previous_action;
static size_t page_bytes;
static _Atomic size_t slots_used;
static atomic_int patched_views;
static struct mapping views[VIEWS_MAX];

static struct mapping *view_around(const char *address)
{
    for (size_t i = 0; i < slots_used; i++) {
        char *start = views[i].start;
        if (start != NULL && (uintptr_t)address - (uintptr_t)start < views[i].length &&
            views[i].start == start)
            return &views[i];
    }
    return NULL;
}

static bool patch(char *address)
{
    struct mapping *view = view_around(address);
    char *page = address - (uintptr_t)address % page_bytes;

    if (view == NULL || mmap(page, page_bytes, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED,
                             -1, 0) == MAP_FAILED)
        return false;
    if (!atomic_exchange(&view->patched, true))
        patched_views++;
    return true;
}

static void on_bus_error(int number, siginfo_t *info, void *context)
{
    int saved_errno = errno;
    bool is_fault = info->si_code > 0; /* and not sent by a process */

    (void)context;
    if (!is_fault || !patch(info->si_addr)) {
        /* A fault comes again by itself on return. */
        sigaction(number, &previous_action, NULL);
        if (!is_fault)
            (void)raise(number);
    }
    errno = saved_errno;
}

static void install_handler(void)
{
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};

    page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    sigaction(SIGBUS, &action, &previous_action);
}

/* With MADV_RANDOM a fault reads one page of the device, and still maps its cached neighbours. */
static char *map_file(char *at, size_t length, int file, size_t offset)
{
    int flags = MAP_SHARED | (at != NULL ? MAP_FIXED : 0);
    char *start = mmap(at, length, PROT_READ, flags, file, (off_t)offset);

    if (start == MAP_FAILED)
        return NULL;
    (void)madvise(start, length, MADV_RANDOM);
    (void)munlock(start, length); /* -k locks every new mapping, but must not pin the log */
    return start;
}

static bool remember(char *start, size_t length, const struct stat *status)
{
    size_t slot = 0;

    pthread_mutex_lock(&views_mutex);
    while (slot < slots_used && views[slot].start != NULL)
        slot++;
    if (slot < VIEWS_MAX) {
        views[slot].device = status->st_dev;
        views[slot].inode = status->st_ino;
        views[slot].length = length;
        views[slot].start = start;
        slots_used = max_size(slots_used, slot + 1);
    }
    pthread_mutex_unlock(&views_mutex);
    return slot < VIEWS_MAX;
}

int disk_view_map(struct disk *disk, int file, size_t length, const char **view)
{
    struct stat status;

    (void)disk;
    pthread_once(&handler_once, install_handler);
    if (fstat(file, &status) != 0)
        return -errno;
    char *start = map_file(NULL, length, file, 0);
    if (start == NULL)
        return -errno;
    if (!remember(start, length, &status)) {
        munmap(start, length);
        return -ENOMEM;
    }
    *view = start;
    return 0;
}

static bool take_patched(struct mapping *view)
{
    bool patched = atomic_exchange(&view->patched, false);

    if (patched)
        patched_views--;
    return patched;
}

void disk_view_unmap(struct disk *disk, const char *view, size_t length)
{
    (void)disk;
    pthread_mutex_lock(&views_mutex);
    struct mapping *slot = view_around(view);
    assert(slot != NULL && slot->start == view && slot->length == length);
    (void)take_patched(slot);
    char *start = atomic_exchange(&slot->start, NULL);
    pthread_mutex_unlock(&views_mutex);
    munmap(start, length);
}

/* The kernel frees a page table only if all the addresses that it covers are mapped anew. */
int disk_view_remap(struct disk *disk, int file, const char *view, size_t offset, size_t length)
{
    size_t table_bytes = page_bytes / sizeof(uint64_t) * page_bytes;
    size_t first = offset - min_size(offset, ((uintptr_t)view + offset) % table_bytes);
    size_t end = offset + length + -((uintptr_t)view + offset + length) % table_bytes;
    struct stat status;

    (void)disk;
    if (fstat(file, &status) != 0)
        return -errno;
    pthread_mutex_lock(&views_mutex);
    struct mapping *slot = view_around(view);
    assert(slot != NULL && slot->start == view && offset < slot->length);
    slot->device = status.st_dev;
    slot->inode = status.st_ino;
    char *start = map_file(slot->start + first, min_size(end, slot->length) - first, file, first);
    int result = start == NULL ? -errno : 0;
    pthread_mutex_unlock(&views_mutex);
    return result;
}

void disk_view_refresh(int file)
{
    struct stat status;

    if (patched_views == 0 || fstat(file, &status) != 0)
        return;
    pthread_mutex_lock(&views_mutex);
    for (size_t i = 0; i < slots_used; i++) {
        struct mapping *view = &views[i];
        if (view->inode == status.st_ino && view->device == status.st_dev && take_patched(view))
            (void)map_file(view->start, view->length, file, 0);
    }
    pthread_mutex_unlock(&views_mutex);
}

int disk_view_resident(struct disk *disk, const char *from, size_t length, unsigned char *pages)
{
    size_t lead_bytes = (uintptr_t)from % page_bytes;

    (void)disk;
    if (page_bytes == DISK_PAGE_BYTES)
        return mincore((void *)from, length, pages) == 0 ? 0 : -errno;

    /* The machine's pages are larger than ours, as on some ARM systems. */
    for (const char *page = from - lead_bytes; page < from + length; page += page_bytes) {
        size_t first = page < from ? 0 : (size_t)(page - from);
        size_t end = min_size((size_t)(page + page_bytes - from), length);
        unsigned char state;

        if (mincore((void *)page, page_bytes, &state) != 0)
            return -errno;
        for (size_t at = first; at < end; at += DISK_PAGE_BYTES)
            pages[at / DISK_PAGE_BYTES] = state;
    }
    return 0;
}
