/* What is done to the cluster, and when.
 *
 * Most faults may come at any moment and on top of each other. One that destroys a copy of the
 * data waits for a calm cluster, and the next waits for the repair, so that some node which
 * acknowledged each write survives. Where none does, the history is told what may be lost. */
#pragma once

#include "process.h"

struct faults {
    struct sim *sim;
    const struct fault *next; /* about to strike, or NULL */
    struct timer strike;
    bool is_ambush; /* it strikes as soon as the map changes */
    bool is_over;   /* no further fault would be safe */
    bool forbids_writes;
    bool disks_have_failed;
    bool a_holder_has_ended;    /* and taken its table of retries with it */
    bool a_holder_has_vanished; /* without closing its connections */

    struct process *isolated; /* from the manager, and from all when `tighten` fires */
    struct timer tighten;
    struct timer heal;
    struct timer mend_disks;
    struct timer unsqueeze;

    uint64_t wait_until_us;
    uint64_t calm_since_us; /* or NEVER_US */
    uint64_t calm_needed_us;
    uint64_t slow_from_us;     /* of the wait for calm, or NEVER_US */
    uint64_t excused_until_us; /* requests that start later may not fail */
};

/* Each returns whether it found something to do. */
struct fault {
    const char *name;
    bool (*strike)(struct sim *sim);
    unsigned traits;
    unsigned weight;
};

enum fault_trait {
    FAULT_GENTLE = 1 << 0,         /* no client should notice */
    FAULT_DESTRUCTIVE = 1 << 1,    /* needs calm before and after */
    FAULT_AFTER_SYNC = 1 << 2,     /* needs calm for as long as a sync may be put off */
    FAULT_WITHOUT_WRITES = 1 << 3, /* clients only read, from the calm before to the calm after */
};

enum { SYNC_LAG_MAX_US = 2 * SECOND_US };

extern const struct fault fault_table[];
extern const size_t fault_count;

void faults_init(struct faults *faults, struct sim *sim);

/* Strikes for as long as the scenario lasts, then waits for calm. Returns whether it came. */
bool faults_play(struct faults *faults);

bool faults_wait_for_calm(struct faults *faults, uint64_t lasting_us);
bool faults_wait(struct faults *faults, uint64_t until_us);

void faults_note_new_map(struct faults *faults);

/* Whether calm has been awaited for longer than any fault lasts. */
bool faults_recovery_is_slow(const struct faults *faults);

/* Whether the network is still impaired, a store too small, or a disk full or damaged unnoticed. */
bool faults_are_in_force(const struct faults *faults);

/* Whether no fault can account for an error in answer to a request made at `asked_us`. */
bool faults_rule_out(const struct faults *faults, enum status status, uint64_t asked_us);

/* sim_wait() for a cluster that clients may have filled. If it lasts, they flush to make room. */
bool faults_wait_for_recovery(struct faults *faults, bool (*is_over)(struct sim *sim),
                              const char *goal);
