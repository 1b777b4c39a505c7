/* Decides what the volume does next in the background, and what should be evicted. */
#ifndef FAWND_STORE_GC_SCHEDULER_H
#define FAWND_STORE_GC_SCHEDULER_H

#include "store/store.h"

/* What the agenda knows of one store. */
struct outlook {
    /* Kept from tick to tick. */
    uint64_t last_seen;
    uint64_t stable_seen;
    unsigned quiet_ticks;
    unsigned unstable_ticks;
    bool is_stuck; /* its chain has stopped making records stable, so waiting will not help */
    uint64_t shrink_hash;

    /* Gathered while going through its segments, oldest first. */
    uint64_t first_superseder;
    uint64_t cursors_horizon;
    uint64_t blocked_bytes; /* of deletes that older dead puts keep alive */
    uint64_t blocked_version;
};

struct gc_scheduler {
    bool is_due;
    bool is_short;
    bool is_growing;         /* work that is under way will make more room */
    bool awaits_settling;    /* it is due again when some record settles */
    uint64_t appended_bytes; /* the volume's, when it was made */

    /* When to think again. */
    uint64_t free_bytes_min;
    uint64_t keys_max;

    struct store *victim;
    uint64_t victim_floor;
};

/* Draws up the agenda if it is due. Returns whether it was. */
bool gc_step(struct volume *volume);

void gc_tick(struct volume *volume);

/* Cheap hints that the agenda may be out of date. */
void gc_note_write(struct volume *volume);
void mark_final_advanced(struct volume *volume);

void gc_forget_store(struct store *store);

/* Errs towards true until the agenda has caught up with what has been appended. */
bool agenda_may_make_room(const struct volume *volume);

#endif
