/* Live logs for the `watch` command. Any thread reports events, and each watcher has a bounded
 * backlog of lines: what does not fit is counted and dropped. While nobody watches, an event costs
 * one load of a cache line that is never written. */
#pragma once

#include <pthread.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <sys/socket.h>

#include "base/buffer.h"
#include "base/clock.h"
#include "base/list.h"
#include "item/request.h"

enum { WATCHERS_MAX = 20 };

enum watch_topic {
    WATCH_FETCHERS = 1 << 0,
    WATCH_MUTATIONS = 1 << 1,
    WATCH_DELETIONS = 1 << 2,
    WATCH_EVICTIONS = 1 << 3,
    WATCH_CONNECTIONS = 1 << 4,
    WATCH_REQUESTS = WATCH_FETCHERS | WATCH_MUTATIONS | WATCH_DELETIONS,
};

enum watch_close_reason {
    WATCH_CLOSE_NORMAL,
    WATCH_CLOSE_ERROR,
    WATCH_CLOSE_IDLE,
};

struct watch_stats {
    uint64_t watchers;
    uint64_t events;
    uint64_t sent; /* lines, summed over the watchers */
    uint64_t skipped;
};

struct watch {
    alignas(CACHE_LINE_BYTES) _Atomic unsigned topics; /* of all watchers */
    alignas(CACHE_LINE_BYTES) pthread_mutex_t lock;    /* guards the rest, and the watchers */
    struct list watchers;
    struct watch_stats stats;
    size_t backlog_max_bytes;
    struct buffer line; /* the one being made */
};

struct watcher {
    unsigned topics;
    /* From any thread, with the watch's lock held: the backlog is no longer empty. */
    void (*wake)(struct watcher *watcher);

    /* Private. */
    struct list entry;
    struct buffer backlog;
    uint64_t skipped; /* since it was last told */
};

void watch_init(struct watch *watch, size_t backlog_max_bytes);
void watch_destroy(struct watch *watch);

/* Takes a watcher that is zero but for its first two members. Fails past WATCHERS_MAX. */
bool watch_add(struct watch *watch, struct watcher *watcher);
void watch_remove(struct watch *watch, struct watcher *watcher);

/* Moves the watcher's backlog to `output`. */
void watch_collect(struct watch *watch, struct watcher *watcher, struct buffer *output);

struct watch_stats watch_get_stats(struct watch *watch);

static inline bool watch_wants(const struct watch *watch, unsigned topics)
{
    return (atomic_load_explicit(&watch->topics, memory_order_relaxed) & topics) != 0;
}

/* The events. A request is on one key, and `fd` is the client's socket. Each does nothing unless
 * its topic is wanted, so ask watch_wants() first only to save a call or the finding of an address.
 */
void watch_request(struct watch *watch, const struct request *request, const struct reply *reply,
                   int fd);
void watch_eviction(struct watch *watch, const struct item *item, bool was_read,
                    const struct clock *clock);
void watch_connection_opened(struct watch *watch, const struct sockaddr *remote, int fd);
void watch_connection_closed(struct watch *watch, const struct sockaddr *remote, int fd,
                             enum watch_close_reason reason);
