/* What one memcached server may do with one key. It shares no code with src/item.
 *
 * A client does not know which clock judged its request, nor exactly when, so a deadline is known
 * only between bounds, and an operation can have several outcomes. */
#pragma once

#include "history.h"

enum { MODEL_OUTCOMES_MAX = 5 };

/* Unix times, inclusive. As a deadline, zeroes mean never. */
struct bounds {
    uint32_t low;
    uint32_t high;
};

/* All zero when there is none. */
struct model_item {
    bool present;
    uint8_t marks; /* ITEM_STALE and ITEM_CLAIMED */
    uint32_t flags;
    struct bounds deadline;
    uint64_t cas; /* 0 until a client has seen it */
    struct digest value;
};

struct model {
    struct model_item item;
    struct model_item synced; /* between OPERATION_SYNC and OPERATION_ROLLBACK */
    uint64_t highest_cas;     /* that the server has chosen since it last lost data */
};

/* Lists the states that the operation can leave, given its reply. One in doubt is taken to have
 * been carried out, with any reply. Returns how many; 0 if the reply is impossible. */
size_t model_apply(const struct history *history, const struct model *before,
                   const struct operation *operation, struct model after[MODEL_OUTCOMES_MAX]);

uint64_t model_hash(const struct model *model);
void model_describe(const struct model *model, struct buffer *text);
