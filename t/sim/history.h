/* What the clients of a simulated cluster asked, and what they were told. */
#pragma once

#include "base/buffer.h"
#include "item/request.h"

#define NEVER_US UINT64_MAX
#define HISTORY_START_UNIX_SECONDS 1800000000 /* the true time of day at 0 us */
#define CHOSEN_CAS_FIRST (UINT64_C(1) << 63)  /* clients choose CAS values above every version */
#define EVERY_KEY UINT32_MAX
#define NO_KEY (UINT32_MAX - 1)
#define NO_SESSION 0

enum {
    MILLISECOND_US = 1000,
    SECOND_US = 1000 * 1000,
};

/* Stands for a value, and can be concatenated as one. */
struct digest {
    uint64_t hash;
    uint64_t scale;
    uint32_t length;
    bool is_number; /* all digits */
    uint64_t number;
};

enum operation_kind {
    OPERATION_REQUEST,
    /* The rest are losses that the promises allow. */
    OPERATION_WIPE,     /* every copy may have gone */
    OPERATION_SYNC,     /* the last moment whose state a power cut kept */
    OPERATION_ROLLBACK, /* the power cut, which returns to that state */
};

struct operation {
    enum operation_kind kind;
    uint32_t key;     /* a number, EVERY_KEY or NO_KEY */
    uint32_t session; /* on one key, a session's operations take effect in order */
    /* It takes effect between the two. Operations that touch in time may go in either order. */
    uint64_t started_us;
    uint64_t answered_us; /* or NEVER_US */

    struct request request; /* without its slices */
    struct digest value;
    struct reply reply; /* likewise */
    struct digest reply_value;
    bool has_floating_date; /* its front did not know the time, and so took a date as a duration */
};

struct history {
    struct operation *operations; /* in the order of asking */
    size_t count;
    size_t capacity;

    /* No clock by which items expire starts further than this from the truth, or runs faster or
     * slower by more than that. */
    uint64_t skew_us;
    uint64_t drift_per_mille;
    bool evicts;        /* an item may go at any time */
    bool memory_only;   /* a set that finds no room removes the old value */
    bool had_full_disk; /* when even a touch may be refused */
    bool refuses;       /* a write may find no room */
    uint32_t value_max_bytes;
};

struct digest digest_of(struct slice value);
struct digest digest_of_number(uint64_t number);
struct digest digest_join(struct digest front, struct digest back);
bool digest_equal(struct digest a, struct digest b);

/* Returns the new operation's position. */
size_t history_add(struct history *history, const struct operation *operation);
void history_free(struct history *history);

/* How far from the truth a clock by which items expire may be at that moment. */
uint64_t history_clock_error_us(const struct history *history, uint64_t at_us);

bool request_may_write(const struct request *request);

/* Whether the client was left without knowing what happened. */
bool operation_is_in_doubt(const struct operation *operation);

/* One line, without its newline. */
void operation_describe(const struct operation *operation, struct buffer *text);
