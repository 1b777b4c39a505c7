/* The tail's side of a join. It finds how much of its log the joiner can keep, sends it the rest,
 * and goes on sending until the manager makes the joiner a member. Nothing waits for a joiner.
 *
 * A copy has an incarnation of its own, so it goes on when the chain before the tail changes. */
#pragma once

#include "chain/sender.h"

enum copy_phase {
    COPY_NONE,
    COPY_TO_PROBE,
    COPY_PROBING, /* waits for the joiner's summary */
    COPY_CUTTING, /* waits for it again, after a CUT */
    COPY_RUNNING,
    COPY_PARKED, /* the joiner is now a member; the cursor only keeps what it lacks from purging */
};

struct copy {
    enum copy_phase phase;
    uint16_t joiner;
    uint64_t incarnation;
    struct sender sender;
    uint64_t
        matched_bytes; /* of those that the log has had appended, how many it has kept up with */
};

void copy_advance(struct replica *replica);

/* Repeats a probe that has gone unanswered. */
void copy_tick(struct replica *replica);

/* The replica has been placed by a new map. */
void copy_place(struct replica *replica);
void copy_stop(struct replica *replica);

/* Returns false, having done nothing, if the message is not from the joiner. */
bool copy_receive(struct replica *replica, const struct message *message);
