/* The records that a store's log holds: puts, deletes and watermarks. */
#pragma once

#include "base/slice.h"

enum {
    KEY_MAX_BYTES = 250,
    RECORD_NOTE_MAX_BYTES = 512,
};

enum item_mark {
    ITEM_STALE = 1 << 0,   /* invalidated, but still served (meta flag X) */
    ITEM_CLAIMED = 1 << 1, /* a client has won the right to recache it (meta flags W and Z) */
    ITEM_FETCHED = 1 << 2, /* it had been read before this record was written */
};

struct item {
    struct slice key;
    struct slice value;
    uint64_t cas;      /* takes no space in the log when it equals the record's version */
    uint32_t flags;    /* the client's */
    uint32_t deadline; /* gone once Unix time reaches it; 0 is never */
    uint8_t marks;     /* enum item_mark */
};

enum record_kind {
    RECORD_PUT,
    RECORD_DELETE,    /* only `item.key` counts */
    RECORD_WATERMARK, /* `floor`, and in `item.value` bytes that the store keeps for its chain */
};

struct record {
    enum record_kind kind;
    uint64_t version; /* 63 bits, never 0, rising within a store but with gaps */
    uint64_t floor;   /* everything in the store below this version is gone; at most `version` */
    struct item item;
};
