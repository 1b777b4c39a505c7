/* The time by which items expire: Unix time without the steps.
 *
 * It starts at the wall clock's time and then runs with the machine's steady clock, so setting the
 * wall clock neither ends an item early nor brings one back. Deadlines in the log and between nodes
 * are in this time. Its *lead* over the wall clock, which is 0 until that is stepped, converts the
 * absolute times that clients give and are shown.
 *
 * The file `clock` carries it over a restart. In the same boot that is exact. After a reboot only
 * the wall clock can tell how long the machine was off, so the result is a guess, and a member of a
 * cluster asks the others before it relies on it. Nodes tell each other the time with each
 * heartbeat, and one that is behind catches up, so they agree whatever their wall clocks say. */
#pragma once

#include "base/coder.h"
#include "base/env.h"
#include "base/statefile.h"

/* In rising order. The values travel between nodes. */
enum clock_trust {
    CLOCK_UNTOLD,  /* from a release that does not send its time */
    CLOCK_DOUBTED, /* the node has no saved time, or its wall clock went back while it was off */
    CLOCK_GUESSED, /* from the wall clock, after a reboot */
    CLOCK_TRUSTED, /* items have expired by it, so it never goes back */
};

/* The most that this node is to any chain. */
enum clock_role { CLOCK_BYSTANDER, CLOCK_MEMBER, CLOCK_SOLE_MEMBER };

struct clock_reading {
    uint8_t trust; /* enum clock_trust */
    uint64_t unix_ms;
};

struct expiry_clock {
    /* The machine's steady time, and as the time of day, this clock's. Until that is trusted it
     * stands at the last time that is known to have passed, so nothing expires by a guess. */
    struct clock clock;

    /* The rest is private. Any thread reads the first four. */
    const struct clock *machine;
    _Atomic uint64_t base_ms; /* added to steady time, modulo 2^64 */
    _Atomic uint8_t trust;    /* enum clock_trust */
    uint64_t passed_ms;

    struct log *log;
    uint64_t boot_id;
    uint64_t opened_ms; /* steady, as is `saved_ms` */
    bool has_heard_peer;
    bool has_untold_peer;
    int64_t noted_lead_ms; /* as of the last step of the wall clock that was logged */

    struct statefile file;
    uint64_t saved_ms;
    uint64_t saved_base_ms;
    int64_t saved_lead_ms;
    bool save_has_failed;
};

/* Blocks to load the file, if `env` has a disk, and writes nothing. `boot_id` changes when the
 * machine restarts, and is 0 if that is not known. */
bool expiry_clock_open(struct expiry_clock *clock, const struct env *env, uint64_t boot_id,
                       struct error *error);
void expiry_clock_free(struct expiry_clock *clock);

/* These three may be called from any thread. */
bool expiry_clock_is_trusted(const struct expiry_clock *clock);
uint64_t expiry_clock_wall_ms(const struct expiry_clock *clock);
int64_t expiry_clock_lead_seconds(const struct expiry_clock *clock);

/* Goes by its own guess from now on, for when there is no other node to ask. */
void expiry_clock_trust(struct expiry_clock *clock);

struct clock_reading expiry_clock_read(const struct expiry_clock *clock);

/* Takes another node's time if that is better than its own. */
void expiry_clock_hear(struct expiry_clock *clock, struct clock_reading theirs);

/* Call ten times a second. Trusts its own guess once the others have had time to answer and one of
 * them has, or none is needed. A bystander waits for a member, which has the items to lose, unless
 * the cluster has nodes that never tell. Logs steps of the wall clock, and keeps the file up to
 * date. */
void expiry_clock_tick(struct expiry_clock *clock, enum clock_role role);

/* Starts to save the time of a clean stop. No earlier save is under way. */
void expiry_clock_stop(struct expiry_clock *clock);

/* A reading ends a frame, where a release that does not know of it ignores it. Decoding a frame
 * that has none leaves the reading alone. */
void clock_reading_code(struct coder *coder, struct clock_reading *reading);
