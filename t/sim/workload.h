/* What clients ask: the whole command set, mostly on a few hot keys. */
#pragma once

#include "bulk.h"
#include "history.h"

enum {
    KEYS_MAX = 1024,
    HOT_KEYS_MAX = 8,
    KEY_NAME_BYTES = 8,
    SHORT_TTL_MAX_SECONDS = 4,
    LONG_TTL_SECONDS = 100000,
};

struct key {
    char name[KEY_NAME_BYTES];
    uint64_t seen_cas[2];    /* the last two */
    unsigned open_writes;    /* not answered, or left in doubt */
    unsigned doubted_writes; /* of those */
    bool has_been_large;
};

struct workload {
    struct sim *sim;
    struct key keys[KEYS_MAX];
    uint32_t key_count;
    uint32_t hot_keys[HOT_KEYS_MAX];
    uint32_t famous_key;
    uint64_t famous_read_us;
    uint64_t famous_write_due_us;
    unsigned open_flushes;
    uint64_t flushed_by_us; /* every delayed flush so far is over by then */
    uint32_t serial;
    char *letters;             /* values are cut from these */
    struct buffer large_value; /* the last that was drawn */
    struct bulk bulk;
};

void workload_init(struct workload *workload, struct sim *sim);
void workload_free(struct workload *workload);

/* Fills in a zeroed operation's key and request. The request's slices stay valid. */
void workload_draw(struct workload *workload, struct operation *operation);

/* The same for a set of a large value, which is valid until the next. Returns false if the key has
 * too many writes open. */
bool workload_draw_large(struct workload *workload, struct operation *operation,
                         size_t value_bytes);

/* An operation that was drawn has been answered or abandoned. */
void workload_note_end(struct workload *workload, const struct operation *operation);
