/* Moves items from a source to a sink, one at a time. Either may be a server or a dump. */
#pragma once

#include "base/error.h"
#include "store/record.h"

enum {
    TRANSFER_VALUE_MAX_BYTES = 1 << 30, /* the largest -I */
};

enum source_step {
    SOURCE_ITEM,
    SOURCE_END,
    SOURCE_FAILED,
};

struct source {
    /* The item lasts until the next call. It has no CAS, and no mark but ITEM_STALE. */
    enum source_step (*next)(struct source *source, struct item *item, struct error *error);
    /* For the progress line, in any unit. The total is an estimate, or 0 if there is none. */
    uint64_t done;
    uint64_t total;
};

struct sink {
    bool (*put)(struct sink *sink, const struct item *item, struct error *error);
};

struct transfer {
    uint64_t items;
    uint64_t bytes; /* of their keys and values */
};

/* Counts in `transfer` what the sink has taken, and shows it on a terminal after `activity`.
 * With no sink, the items are only counted. */
bool transfer_run(struct transfer *transfer, struct source *source, struct sink *sink,
                  const char *activity, struct error *error);
