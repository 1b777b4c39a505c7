/* Frees memory that other threads read without a lock, once none of them can still see it.
 *
 * A reader brackets its reads with reclaim_enter() and reclaim_leave(), which write only its own
 * cache line. The one writer makes an object unreachable, retires it, and calls
 * reclaim_collect() now and then. */
#pragma once

#include <stdalign.h>
#include <stdatomic.h>

#include "base/list.h"

struct reclaim {
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t era;
    alignas(CACHE_LINE_BYTES) struct list readers;
    struct list retired;
};

struct reclaim_reader {
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t era; /* 0 while outside */
    struct list entry;
};

/* These five are the writer's. */
void reclaim_init(struct reclaim *reclaim);
void reclaim_add_reader(struct reclaim *reclaim, struct reclaim_reader *reader);
void reclaim_remove_reader(struct reclaim_reader *reader);
void reclaim_retire(struct reclaim *reclaim, void *object, void (*destroy)(void *object));

/* Destroys what no reader can see. Returns whether anything is still waiting. */
bool reclaim_collect(struct reclaim *reclaim);

static inline void reclaim_enter(struct reclaim *reclaim, struct reclaim_reader *reader)
{
    atomic_exchange(&reader->era, atomic_load(&reclaim->era));
}

static inline void reclaim_leave(struct reclaim_reader *reader)
{
    atomic_store_explicit(&reader->era, 0, memory_order_release);
}
