/* The memory that one worker may spend on its clients' requests and replies.
 *
 *     |<---------- shared ---------->|<---------- reserved ---------->|
 *       taken at once, or not at all   given out in order of asking
 *
 * Whatever is small, and a large value that fits, is charged to the shared half. It may be held
 * for as long as a client likes, so nobody ever waits for it: when it runs short, each session is
 * cut down to a few small requests at a time.
 *
 * A large value that does not fit waits in line for a reservation. Only a session's oldest request
 * may ask for one, so the holder of a reservation never waits for more memory, and the line cannot
 * deadlock. A value of any size gets its turn: the first or second may overshoot the half. */
#pragma once

#include "base/list.h"

struct budget {
    size_t limit_bytes;
    size_t shared_bytes;
    size_t reserved_bytes;
    size_t held_count;   /* of reservations */
    size_t urgent_count; /* of those */
    struct list line;    /* of reservations, oldest first */
    uint64_t admissions; /* from the line, so far */
};

enum reservation_state {
    RESERVATION_NONE,
    RESERVATION_WAITING,
    RESERVATION_HELD,
};

/* A zeroed struct is none. */
struct reservation {
    enum reservation_state state;
    size_t bytes;
    bool is_urgent;
    struct list entry; /* in the line */
};

void budget_init(struct budget *budget, size_t limit_bytes);

/* Joins the line, unless the reservation has been asked for already. Returns whether it is held.
 * An urgent one goes to the front, and one of those may be held whatever else is. */
bool budget_reserve(struct budget *budget, struct reservation *reservation, size_t bytes,
                    bool is_urgent);

/* Gives a reservation back, or leaves the line. Follow it with budget_admit(). */
void budget_release(struct budget *budget, struct reservation *reservation);

/* Returns the first in line if there is now room for it, and it is held. Otherwise NULL. */
struct reservation *budget_admit(struct budget *budget);

/* Changes what one holder has of the shared half, which it keeps in `*charged_bytes`. */
static inline void budget_charge(struct budget *budget, size_t *charged_bytes, size_t bytes)
{
    budget->shared_bytes += bytes - *charged_bytes;
    *charged_bytes = bytes;
}

/* Whether a large value may be charged to the shared half. */
static inline bool budget_fits(const struct budget *budget, size_t bytes)
{
    return budget->shared_bytes + bytes <= budget->limit_bytes / 2;
}

/* Small requests may overdraw the shared half a little, so that large values, which may fill it,
 * do not slow them down. */
static inline bool budget_is_short(const struct budget *budget)
{
    return budget->shared_bytes > budget->limit_bytes / 4 * 3;
}
