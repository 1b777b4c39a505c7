/* Keeps a node's heartbeats going while its threads are busy with a very large value.
 *
 * Copying, checksumming and writing hundreds of megabytes can keep the node's lock, or its event
 * loop, for longer than others wait for a heartbeat. The pacemaker is a thread that needs neither.
 * When a link's next heartbeat is overdue, it sends the last one again: see link_repeat(). */
#pragma once

#include <pthread.h>

#include "base/buffer.h"
#include "base/list.h"
#include "net/stream.h"

struct pacemaker {
    pthread_mutex_t mutex; /* of all that follows, and of the pulses and their streams */
    pthread_cond_t stop_signal;
    pthread_t thread;
    enum { PACEMAKER_UNSTARTED, PACEMAKER_RUNNING, PACEMAKER_STOPPING } state;
    struct list pulses;
};

/* One link's heartbeat. A zeroed struct has no pacemaker yet. */
struct pulse {
    struct pacemaker *pacemaker;
    struct list entry;
    struct stream *stream;
    struct buffer frame;
    uint64_t due_ms;       /* of the next repeat */
    uint64_t until_ms;     /* of the last */
    bool has_partial_send; /* the owner has written only part of its output */
};

void pacemaker_init(struct pacemaker *pacemaker);

/* After every pulse has been stopped. */
void pacemaker_destroy(struct pacemaker *pacemaker);

/* Has `frame` repeated on `stream` for up to `for_ms`, unless this is called again first. From the
 * first call on, the owner uses the stream only between pulse_lock() and pulse_unlock(). */
void pulse_set(struct pulse *pulse, struct pacemaker *pacemaker, struct stream *stream,
               struct slice frame, uint32_t for_ms);

/* These three do nothing to a pulse that has not been set. */
void pulse_stop(struct pulse *pulse);
void pulse_lock(struct pulse *pulse);
void pulse_unlock(struct pulse *pulse);
