#include "disk/uring.h"

#include "base/memory.h"

#ifdef HAVE_LIBURING

#include <errno.h>
#include <liburing.h>

enum {
    IN_FLIGHT_MAX = 512,
    SINK_BYTES = 1 << 20,
};

struct disk_uring {
    struct io_uring ring;
    size_t in_flight;
    char sink[SINK_BYTES]; /* shared by the reads that only the page cache wants */
};

static bool can_read(struct io_uring *ring)
{
    struct io_uring_probe *probe = io_uring_get_probe_ring(ring);

    if (probe == NULL)
        return false;
    bool supported = io_uring_opcode_supported(probe, IORING_OP_READ);
    io_uring_free_probe(probe);
    /* A sandbox may allow a ring to be made but not entered. */
    return supported && io_uring_get_events(ring) == 0;
}

struct disk_uring *disk_uring_open(void)
{
    struct disk_uring *uring = memory_zeroed(1, sizeof *uring);

    if (io_uring_queue_init(IN_FLIGHT_MAX, &uring->ring, 0) < 0) {
        free(uring);
        return NULL;
    }
    if (!can_read(&uring->ring)) {
        disk_uring_close(uring);
        return NULL;
    }
    return uring;
}

void disk_uring_close(struct disk_uring *uring)
{
    assert(uring->in_flight == 0);
    io_uring_queue_exit(&uring->ring);
    free(uring);
}

/* The ring's own descriptor, because a registered eventfd is signalled after the completion shows,
 * and so can be left readable with nothing to collect. */
int disk_uring_event_fd(const struct disk_uring *uring)
{
    return uring->ring.ring_fd;
}

void disk_uring_start(struct disk_uring *uring, struct list *waiting)
{
    while (uring->in_flight < IN_FLIGHT_MAX && !list_is_empty(waiting)) {
        struct disk_fetch *fetch = CONTAINER_OF(list_pop(waiting), struct disk_fetch, entry);
        struct io_uring_sqe *read = io_uring_get_sqe(&uring->ring);
        size_t read_bytes = (size_t)fetch->result;

        io_uring_prep_read(
            read, fetch->file, fetch->copy != NULL ? fetch->copy + read_bytes : uring->sink,
            (unsigned)min_size(fetch->length - read_bytes, SINK_BYTES), fetch->offset + read_bytes);
        io_uring_sqe_set_data(read, fetch);
        uring->in_flight++;
    }
    /* What the kernel has no memory for stays in the ring until the next call. */
    if (io_uring_sq_ready(&uring->ring) > 0)
        (void)io_uring_submit(&uring->ring);
}

/* Returns whether the fetch is finished. */
static bool note_outcome(struct disk_fetch *fetch, int outcome)
{
    /* A read is cancelled when the thread that started it exits. */
    if (outcome == -EAGAIN || outcome == -EINTR || outcome == -ECANCELED)
        return false;
    if (outcome > 0 && (size_t)fetch->result + (size_t)outcome < fetch->length) {
        fetch->result += outcome;
        return false;
    }
    fetch->result = outcome < 0 ? outcome : 0;
    return true;
}

void disk_uring_collect(struct disk_uring *uring, struct list *waiting, struct list *finished)
{
    struct io_uring_cqe *completion;

    while (uring->in_flight > 0 && io_uring_peek_cqe(&uring->ring, &completion) == 0) {
        struct disk_fetch *fetch = io_uring_cqe_get_data(completion);

        list_append(note_outcome(fetch, completion->res) ? finished : waiting, &fetch->entry);
        io_uring_cqe_seen(&uring->ring, completion);
        uring->in_flight--;
    }
}

#else /* There is never a ring to make the other calls on. */

struct disk_uring *disk_uring_open(void)
{
    return NULL;
}

void disk_uring_close(struct disk_uring *uring)
{
    (void)uring;
    abort();
}

int disk_uring_event_fd(const struct disk_uring *uring)
{
    (void)uring;
    abort();
}

void disk_uring_start(struct disk_uring *uring, struct list *waiting)
{
    (void)uring, (void)waiting;
    abort();
}

void disk_uring_collect(struct disk_uring *uring, struct list *waiting, struct list *finished)
{
    (void)uring, (void)waiting, (void)finished;
    abort();
}

#endif
