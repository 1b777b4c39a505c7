/* What a replica publishes for threads that read from its store without the node's lock. */
#pragma once

#include <stdatomic.h>

#include "store/store.h"

#define GATE_FOREVER UINT64_MAX

struct gate {
    /* Odd while the replica may answer. A reader checks that it is the same after as before. */
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t opening;
    _Atomic uint64_t leased_until_ms; /* GATE_FOREVER in a chain of one */
    _Atomic uint32_t flush_at;        /* from the newest watermark */
    _Atomic(struct store *) store;
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t committed;
};
