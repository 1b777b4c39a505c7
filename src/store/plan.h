/* Decides what the volume does next in the background, and what should be evicted. */
#ifndef FAWND_STORE_PLAN_H
#define FAWND_STORE_PLAN_H

#include "store/store.h"

/* What the plan knows of one store. */
struct outlook {
    /* Kept from tick to tick. */
    uint64_t last_seen;
    uint64_t stable_seen;
    unsigned quiet_ticks;
    unsigned unstable_ticks;
    bool is_stuck; /* its chain has stopped making records stable, so waiting will not help */
    uint64_t shrink_hash;

    /* Gathered while going through its segments, oldest first. */
    uint64_t first_kill;
    uint64_t cursors_horizon;
    uint64_t blocked_bytes; /* of deletes that older dead puts keep alive */
    uint64_t blocked_version;
};

struct plan {
    bool is_due;
    bool is_growing;
    bool awaits_settling;
    uint64_t appended_bytes; /* the volume's, when it was made */

    /* When to think again. */
    uint64_t free_bytes_min;
    uint64_t keys_max;

    struct store *victim;
    uint64_t victim_floor;
};

/* Makes the plan if it is due. Returns whether it was. */
bool plan_step(struct volume *volume);

void plan_tick(struct volume *volume);

/* Cheap hints that the plan may be out of date. */
void plan_note_write(struct volume *volume);
void plan_note_settling(struct volume *volume);

void plan_forget_store(struct store *store);

/* Errs towards true until the plan has caught up with what has been appended. */
bool plan_may_make_room(const struct volume *volume);

#endif
