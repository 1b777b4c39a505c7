/* Eviction: oldest first, with a second chance for items that have been read.
 *
 * The fullest member names a floor, which reaches the head with the acknowledgements. The head
 * announces it, and the other members send hints: the items below it that their own clients have
 * read. The head rescues those by appending them again, with the same CAS, and then appends a
 * watermark. All of that is in the log, so the members never disagree about what is gone. */
#pragma once

#include "item/tally.h"
#include "store/store.h"

struct kv;
struct kv_range;

/* One scan of the items below a floor. */
struct evict_pass {
    uint64_t floor;              /* 0 while there is none under way */
    struct store_cursor *cursor; /* NULL once the scan has ended */
    unsigned hints_awaited;      /* a bit for each member */
    uint64_t hints_until_ms;
    uint64_t rescued_through; /* version */
    uint64_t rescued_bytes;
    struct tally tally;
};

struct eviction {
    struct evict_pass pass;
    struct tally tally;         /* of all passes at this head */
    uint64_t rescue_debt_bytes; /* rescued while room was short, and not yet made up for */
};

/* A node's, over all its ranges. */
struct evict_history {
    uint64_t evictions;
    uint64_t rescues;
    uint64_t last_ms;          /* when clients last filled the node so that it evicted, or 0 */
    uint64_t last_limit_bytes; /* the volume's, at that time */

    /* Rescues are dated in periods, each as long as it takes to append a share of the capacity. */
    uint64_t recent_version; /* rescues from this version on are recent */
    uint64_t period_version; /* the first version of the current period */
    uint64_t period_bytes;   /* what the node had appended when that began */
};

void evict_advance(struct kv_range *range);
void evict_stop(struct kv_range *range);
void evict_receive_hints(struct kv_range *range, int position, struct decoder *body);

/* The range was made from `parent`, by a split or a merge, and takes over its counts. */
void evict_inherit(struct kv_range *range, const struct kv_range *parent);

/* Whether the node is a cache that is full, and has evicted lately. It finds that out from the
 * watermarks that it appends, or else is told so by the manager after a restart. */
bool evict_is_routine(const struct kv *kv);
void evict_see_watermark(struct kv_range *range, const struct record *watermark);
void evict_set_routine(struct kv *kv);
