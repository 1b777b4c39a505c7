/* A running server as a sink for items. It counts what became of each. */
#pragma once

#include "cli/dump/cache.h"
#include "cli/dump/transfer.h"

enum cache_fate {
    FATE_STORED,
    FATE_EXPIRED,
    FATE_KEPT,  /* the server already had the key */
    FATE_STALE, /* the binary protocol could only have stored it as fresh */
    FATE_TOO_LARGE,
    FATE_NO_ROOM,
    FATE_BAD_KEY, /* see cache_can_name() */
    FATE_COUNT,
};

struct cache_writer {
    struct sink sink;
    struct cache cache;
    bool keeps_existing;
    bool has_failed;
    uint64_t counts[FATE_COUNT];
    struct error examples[FATE_COUNT]; /* "key K", of the first item with each fate */
    uint64_t evictions;                /* while it was written to; set at the finish */
};

/* Close its cache whatever the result. */
bool cache_writer_open(struct cache_writer *writer, const char *address,
                       const struct cache_access *access, bool keeps_existing, struct error *error);

/* Waits for the last replies. Not after a failure of the writer. */
bool cache_writer_finish(struct cache_writer *writer, struct error *error);
