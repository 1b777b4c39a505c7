/* The retry table: the replies to a range's recent writes, so that a write which is sent again is
 * answered, and not applied again. Every member keeps the table, since any may become the head.
 *
 * It holds only writes that their fronts still wait for, and lives in memory. If every member has
 * restarted it starts empty, and knows which writes are too old for it to vouch for. */
#pragma once

#include "base/codec.h"

/* Who sent a write, so that it is applied at most once however often it is sent. */
struct origin {
    uint64_t front_id; /* random for each start */
    uint64_t number;
    uint64_t lowest_open; /* the front will never again send this range a lower number */
    uint32_t sent_at;     /* the front's Unix time when it first sent the write */

    /* The first attempt that may have been applied. Both are 0 if there has been none. */
    uint64_t first_version; /* of the chain */
    uint64_t first_process; /* that it was sent to */
};

enum { RETRIES_HEADS_MAX = 4 };

struct retries_front;

/* A zeroed struct is an empty table. */
struct retries {
    struct retries_front *fronts; /* in order of id */
    size_t front_count;

    /* It is complete for writes first sent in a later version of the chain than this, and for those
     * first sent in this version to one of these processes, which have been its head. */
    uint64_t since_version;
    uint64_t heads[RETRIES_HEADS_MAX]; /* newest first, then zeroes */
    uint32_t forgotten_at; /* no front that it has dropped for idleness sent anything later */
};

enum retry_verdict {
    RETRY_NEW,
    RETRY_ANSWERED,
    RETRY_UNKNOWN, /* may have been applied, or its front no longer waits for it */
};

struct retry_answer {
    uint64_t version;   /* stands once this has committed */
    struct slice reply; /* encoded; valid until the table changes */
};

/* Chooses among the answers that have the same number. */
struct retry_filter {
    bool (*accepts)(const void *context, struct slice reply);
    const void *context;
};

void retries_free(struct retries *retries);

/* Empties the table, which is then complete only after `chain_version`. */
void retries_restart(struct retries *retries, uint64_t chain_version);

/* Forgets the answers above version `last`, whose records have been taken back. */
void retries_cut(struct retries *retries, uint64_t last);

/* The table will have every write that this process decides from now on. */
void retries_add_head(struct retries *retries, uint64_t process_id);

/* Forgets the writes that the front no longer waits for, and refuses them from now on. */
void retries_close_earlier(struct retries *retries, const struct origin *origin);

/* How much its answers take. */
size_t retries_bytes(const struct retries *retries);

/* `filter` may be NULL. */
enum retry_verdict retries_find(struct retries *retries, const struct origin *origin,
                                const struct retry_filter *filter, struct retry_answer *answer);
void retries_add(struct retries *retries, const struct origin *origin,
                 const struct retry_answer *answer);

/* Call once a second: drops fronts that have been idle for RETRIES_IDLE_SECONDS. */
void retries_age(struct retries *retries);

/* Leaves out the answers above version `last`. */
void retries_encode(struct buffer *out, const struct retries *retries, uint64_t last);

/* Adds an encoded table to this one, which is then complete only where both were. */
void retries_decode(struct decoder *in, struct retries *retries);

/* The same, from a table. */
void retries_include(struct retries *retries, const struct retries *other);
