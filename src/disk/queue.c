#include "disk/queue.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/uio.h>
#include <unistd.h>

#include "disk/pool.h"
#include "disk/uring.h"

enum {
    JOB_THREADS_MAX = 8,
    READER_THREADS_MAX = 64,
    SINK_BYTES = 32 * 1024,
    SINK_USES_MAX = 32, /* in one read */
    DRAIN_RETRY_MS = 100,
};

static void run_job(struct list *entry)
{
    struct disk_job *job = CONTAINER_OF(entry, struct disk_job, entry);

    job->work(job);
}

/* Only the page cache wants the bytes, so one long read lands on a short buffer many times. */
static ssize_t read_and_discard(int file, uint64_t offset, size_t length)
{
    char sink[SINK_BYTES];
    struct iovec parts[SINK_USES_MAX];
    int count = 0;

    for (; length > 0 && count < SINK_USES_MAX; count++) {
        parts[count] = (struct iovec){sink, min_size(length, sizeof sink)};
        length -= parts[count].iov_len;
    }
    return preadv(file, parts, count, (off_t)offset);
}

static void run_fetch(struct list *entry)
{
    struct disk_fetch *fetch = CONTAINER_OF(entry, struct disk_fetch, entry);

    for (size_t done = 0; done < fetch->length;) {
        uint64_t offset = fetch->offset + done;
        size_t length = fetch->length - done;
        ssize_t count = fetch->copy != NULL
                            ? pread(fetch->file, fetch->copy + done, length, (off_t)offset)
                            : read_and_discard(fetch->file, offset, length);
        if (count > 0) {
            done += (size_t)count;
        } else if (count == 0 || errno != EINTR) {
            fetch->result = count == 0 ? 0 : -errno;
            return;
        }
    }
}

static bool watch(struct disk_queue *queue, int source)
{
    struct epoll_event event = {.events = EPOLLIN};

    return epoll_ctl(queue->event_fd, EPOLL_CTL_ADD, source, &event) == 0;
}

static bool open_parts(struct disk_queue *queue, bool no_io_uring, struct error *error)
{
    queue->jobs = disk_pool_open(JOB_THREADS_MAX, run_job, error);
    if (queue->jobs == NULL)
        return false;
    queue->uring = no_io_uring ? NULL : disk_uring_open();
    if (queue->uring == NULL) {
        queue->readers = disk_pool_open(READER_THREADS_MAX, run_fetch, error);
        if (queue->readers == NULL)
            return false;
    }
    int fetches = queue->uring != NULL ? disk_uring_event_fd(queue->uring)
                                       : disk_pool_event_fd(queue->readers);
    queue->event_fd = epoll_create1(EPOLL_CLOEXEC);
    if (queue->event_fd < 0 || !watch(queue, disk_pool_event_fd(queue->jobs)) ||
        !watch(queue, fetches))
        return error_set(error, "cannot wait for the disk: %s", strerror(errno));
    return true;
}

bool disk_queue_open(struct disk_queue *queue, bool no_io_uring, struct error *error)
{
    *queue = (struct disk_queue){.disk = queue->disk, .event_fd = -1};
    list_init(&queue->waiting_fetches);
    list_init(&queue->finished_fetches);
    list_init(&queue->finished_jobs);
    if (open_parts(queue, no_io_uring, error))
        return true;
    disk_queue_close(queue);
    return false;
}

void disk_queue_close(struct disk_queue *queue)
{
    assert(queue->outstanding == 0);
    if (queue->event_fd >= 0)
        close(queue->event_fd);
    if (queue->readers != NULL)
        disk_pool_close(queue->readers);
    if (queue->uring != NULL)
        disk_uring_close(queue->uring);
    if (queue->jobs != NULL)
        disk_pool_close(queue->jobs);
}

void disk_queue_submit(struct disk *disk, struct disk_job *job)
{
    struct disk_queue *queue = CONTAINER_OF(disk, struct disk_queue, disk);

    queue->outstanding++;
    disk_pool_submit(queue->jobs, &job->entry);
}

void disk_queue_fetch(struct disk *disk, struct disk_fetch *fetch)
{
    struct disk_queue *queue = CONTAINER_OF(disk, struct disk_queue, disk);

    assert(fetch->length <= INT_MAX);
    queue->outstanding++;
    fetch->result = 0;
    if (queue->uring != NULL)
        list_append(&queue->waiting_fetches, &fetch->entry);
    else
        disk_pool_submit(queue->readers, &fetch->entry);
}

static void call_done(struct disk_queue *queue)
{
    struct list *entry;

    while ((entry = list_pop(&queue->finished_fetches)) != NULL) {
        struct disk_fetch *fetch = CONTAINER_OF(entry, struct disk_fetch, entry);
        queue->outstanding--;
        fetch->done(fetch, fetch->result);
    }
    while ((entry = list_pop(&queue->finished_jobs)) != NULL) {
        struct disk_job *job = CONTAINER_OF(entry, struct disk_job, entry);
        queue->outstanding--;
        job->done(job);
    }
}

void disk_queue_poll(struct disk *disk)
{
    struct disk_queue *queue = CONTAINER_OF(disk, struct disk_queue, disk);

    if (queue->outstanding == 0)
        return;
    disk_pool_collect(queue->jobs, &queue->finished_jobs);
    if (queue->uring == NULL) {
        disk_pool_collect(queue->readers, &queue->finished_fetches);
        call_done(queue);
        return;
    }
    /* Reads of cached pages finish as they start, and `done` may ask for more. */
    disk_uring_start(queue->uring, &queue->waiting_fetches);
    disk_uring_collect(queue->uring, &queue->waiting_fetches, &queue->finished_fetches);
    call_done(queue);
    disk_uring_start(queue->uring, &queue->waiting_fetches);
}

void disk_queue_drain(struct disk *disk)
{
    struct disk_queue *queue = CONTAINER_OF(disk, struct disk_queue, disk);
    struct pollfd event = {.fd = queue->event_fd, .events = POLLIN};

    for (disk_queue_poll(disk); queue->outstanding > 0; disk_queue_poll(disk))
        (void)poll(&event, 1, DRAIN_RETRY_MS);
}
