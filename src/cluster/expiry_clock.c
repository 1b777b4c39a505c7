#include "cluster/expiry_clock.h"

#include <inttypes.h>
#include <stdatomic.h>

enum {
    CLOCK_FORMAT = 1,
    SAVE_PERIOD_MS = 60 * 1000,
    SAVE_RETRY_MS = 5000,
    ASKING_MS = 1000,  /* how long a guess waits for a node that knows better */
    AGREEMENT_MS = 10, /* nodes that are this close are left as they are */
    STEP_MS = 500,     /* a smaller change of the lead is not worth a save */
    LOGGED_STEP_MS = 2000,
    DELIVERY_MAX_MS = 2000, /* a reading that is behind by less may only have been slow to come */
};

/* Deadlines are 32 bits of seconds. */
#define UNIX_MAX_MS (UINT64_C(1000) * UINT32_MAX)

/* The contents of the file. */
struct saved_clock {
    uint64_t boot_id;
    uint64_t steady_ms;
    uint64_t wall_ms;
    uint64_t expiry_ms;
    uint64_t until_ms; /* the next save is due when the expiry clock shows this */
};

static const struct expiry_clock *owner_of(const struct clock *clock)
{
    return CONTAINER_OF(clock, struct expiry_clock, clock);
}

static uint64_t distance_ms(int64_t a, int64_t b)
{
    return a > b ? (uint64_t)a - (uint64_t)b : (uint64_t)b - (uint64_t)a;
}

/* What it shows once it is trusted. */
static uint64_t running_ms(const struct expiry_clock *clock)
{
    return clock_steady_ms(clock->machine) + atomic_load(&clock->base_ms);
}

static void set_time(struct expiry_clock *clock, uint64_t unix_ms)
{
    atomic_store(&clock->base_ms, unix_ms - clock_steady_ms(clock->machine));
}

static int64_t lead_ms(const struct expiry_clock *clock)
{
    return (int64_t)(running_ms(clock) - expiry_clock_wall_ms(clock));
}

static uint64_t read_steady_ms(const struct clock *clock)
{
    return clock_steady_ms(owner_of(clock)->machine);
}

static uint64_t read_unix_ms(const struct clock *clock)
{
    const struct expiry_clock *owner = owner_of(clock);

    return expiry_clock_is_trusted(owner) ? running_ms(owner) : owner->passed_ms;
}

bool expiry_clock_is_trusted(const struct expiry_clock *clock)
{
    return atomic_load(&clock->trust) == CLOCK_TRUSTED;
}

uint64_t expiry_clock_wall_ms(const struct expiry_clock *clock)
{
    return clock_unix_ms(clock->machine);
}

int64_t expiry_clock_lead_seconds(const struct expiry_clock *clock)
{
    int64_t lead = lead_ms(clock);

    return (lead + (lead < 0 ? -500 : 500)) / 1000;
}

/* The file. */

static void saved(struct statefile *file, const struct error *error)
{
    struct expiry_clock *clock = CONTAINER_OF(file, struct expiry_clock, file);

    if (error != NULL && !clock->save_has_failed)
        log_warning(clock->log,
                    "%s; until it can be saved, a restart after a step of the wall clock would "
                    "move the deadlines of items",
                    error->text);
    clock->save_has_failed = error != NULL;
}

static void save(struct expiry_clock *clock, uint64_t period_ms)
{
    struct buffer contents = {0};

    clock->saved_ms = clock_steady_ms(clock->machine);
    clock->saved_base_ms = atomic_load(&clock->base_ms);
    clock->saved_lead_ms = lead_ms(clock);

    uint64_t expiry_ms = clock->saved_ms + clock->saved_base_ms;
    encode_u64(&contents, clock->boot_id);
    encode_u64(&contents, clock->saved_ms);
    encode_u64(&contents, expiry_ms - (uint64_t)clock->saved_lead_ms);
    encode_u64(&contents, expiry_ms);
    encode_u64(&contents, expiry_ms + period_ms);
    statefile_save_later(&clock->file, buffer_slice(&contents));
    buffer_free(&contents);
}

static bool save_is_due(const struct expiry_clock *clock)
{
    uint64_t age_ms = clock_steady_ms(clock->machine) - clock->saved_ms;

    if (clock->file.disk == NULL || clock->file.saving)
        return false;
    if (clock->save_has_failed)
        return age_ms >= SAVE_RETRY_MS;
    return clock->saved_ms == 0 || age_ms >= SAVE_PERIOD_MS ||
           atomic_load(&clock->base_ms) - clock->saved_base_ms >= STEP_MS ||
           distance_ms(lead_ms(clock), clock->saved_lead_ms) >= STEP_MS;
}

static void resume(struct expiry_clock *clock, const struct saved_clock *last)
{
    uint64_t steady_ms = clock_steady_ms(clock->machine);
    uint64_t wall_ms = expiry_clock_wall_ms(clock);

    clock->passed_ms = last->expiry_ms;
    clock->noted_lead_ms = (int64_t)(last->expiry_ms - last->wall_ms);
    if (last->boot_id == clock->boot_id && clock->boot_id != 0 && steady_ms >= last->steady_ms) {
        set_time(clock, last->expiry_ms + (steady_ms - last->steady_ms));
        clock->trust = CLOCK_TRUSTED;
    } else if (wall_ms >= last->wall_ms) {
        set_time(clock, last->expiry_ms + (wall_ms - last->wall_ms));
    } else {
        set_time(clock, last->until_ms);
        clock->trust = CLOCK_DOUBTED;
    }
}

static bool load(struct expiry_clock *clock, struct error *error)
{
    struct buffer contents = {0};
    enum statefile_result result = statefile_load(&clock->file, &contents, error);
    struct decoder in = {.rest = buffer_slice(&contents)};
    struct saved_clock last = {.boot_id = decode_u64(&in)};

    last.steady_ms = decode_u64(&in);
    last.wall_ms = decode_u64(&in);
    last.expiry_ms = decode_u64(&in);
    last.until_ms = decode_u64(&in);
    buffer_free(&contents);
    if (result == STATEFILE_FAILED)
        return error_wrap(error, "the time of the last run is unknown (delete the file `clock` to "
                                 "go by the wall clock)");
    if (!in.failed) {
        clock->trust = CLOCK_GUESSED;
        resume(clock, &last);
    }
    return true;
}

bool expiry_clock_open(struct expiry_clock *clock, const struct env *env, uint64_t boot_id,
                       struct error *error)
{
    *clock = (struct expiry_clock){
        .clock = {read_steady_ms, read_unix_ms},
        .machine = env->clock,
        .trust = CLOCK_DOUBTED,
        .log = env->log,
        .boot_id = boot_id,
        .opened_ms = clock_steady_ms(env->clock),
        .file = {.disk = env->disk, .name = "clock", .format = CLOCK_FORMAT, .saved = saved},
    };
    set_time(clock, expiry_clock_wall_ms(clock));
    return env->disk == NULL || load(clock, error);
}

void expiry_clock_free(struct expiry_clock *clock)
{
    statefile_abandon(&clock->file);
}

void expiry_clock_stop(struct expiry_clock *clock)
{
    if (clock->file.disk != NULL && expiry_clock_is_trusted(clock))
        save(clock, 0);
}

/* Agreeing with the other nodes. */

void expiry_clock_trust(struct expiry_clock *clock)
{
    atomic_store(&clock->trust, CLOCK_TRUSTED);
}

struct clock_reading expiry_clock_read(const struct expiry_clock *clock)
{
    return (struct clock_reading){atomic_load(&clock->trust), running_ms(clock)};
}

/* Of two guesses the earlier wins: an item that lives too long does less harm than a lost one. */
void expiry_clock_hear(struct expiry_clock *clock, struct clock_reading theirs)
{
    struct clock_reading ours = expiry_clock_read(clock);
    bool is_better = theirs.trust > ours.trust;
    bool both_guess = theirs.trust == CLOCK_GUESSED && ours.trust == CLOCK_GUESSED;

    clock->has_heard_peer = true;
    clock->has_untold_peer |= theirs.trust == CLOCK_UNTOLD;
    if (theirs.trust < ours.trust)
        return;
    if (theirs.unix_ms > ours.unix_ms + AGREEMENT_MS && !both_guess)
        set_time(clock, theirs.unix_ms);
    else if (theirs.unix_ms + DELIVERY_MAX_MS < ours.unix_ms && (is_better || both_guess))
        set_time(clock, max_u64(theirs.unix_ms, clock->passed_ms));
    if (is_better)
        atomic_store(&clock->trust, theirs.trust);
}

static void log_step(struct expiry_clock *clock)
{
    int64_t lead = lead_ms(clock);

    if (distance_ms(lead, clock->noted_lead_ms) < LOGGED_STEP_MS)
        return;
    log_notice(clock->log,
               "the wall clock has moved %" PRIu64 " s %s against the time by which items expire; "
               "they keep their time to live",
               (distance_ms(lead, clock->noted_lead_ms) + 500) / 1000,
               lead > clock->noted_lead_ms ? "back" : "forward");
    clock->noted_lead_ms = lead;
}

static bool has_asked_enough(const struct expiry_clock *clock, enum clock_role role)
{
    if (clock_steady_ms(clock->machine) - clock->opened_ms < ASKING_MS)
        return false;
    return role == CLOCK_SOLE_MEMBER || clock->has_untold_peer ||
           (role == CLOCK_MEMBER && clock->has_heard_peer);
}

void expiry_clock_tick(struct expiry_clock *clock, enum clock_role role)
{
    if (!expiry_clock_is_trusted(clock)) {
        if (!has_asked_enough(clock, role))
            return;
        expiry_clock_trust(clock);
    }
    log_step(clock);
    if (save_is_due(clock))
        save(clock, SAVE_PERIOD_MS);
}

void clock_reading_code(struct coder *coder, struct clock_reading *reading)
{
    if (!coder_has_more(coder, true))
        return;
    code_small(coder, &reading->trust, CLOCK_TRUSTED);
    code_u64(coder, &reading->unix_ms);
    coder_require(coder, reading->unix_ms <= UNIX_MAX_MS);
}
