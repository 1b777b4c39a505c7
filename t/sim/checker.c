/* The search is Wing and Gong's, with Lowe's memory of the positions that it has tried. */
#include "checker.h"

#include <inttypes.h>

#include "base/memory.h"
#include "base/random.h"
#include "model.h"

#define NO_STEP SIZE_MAX

enum {
    POSITIONS_MAX = 1 << 22,
    SHOWN_BEFORE = 12,
    SHOWN_AFTER = 6,
};

/* An operation, as it bears on one key. */
struct step {
    const struct operation *operation;
    uint64_t earliest_us;
    uint64_t latest_us;
    bool optional;
    size_t follows; /* the step before it in its session, or NO_STEP */
    bool taken;
};

/* A position in the search, and the ways on from it that have been tried. */
struct frame {
    struct model state;
    uint64_t taken_hash;
    size_t taken_step; /* that led here */
    size_t first_open; /* the required steps before it are all taken */
    size_t next_step;
    size_t next_outcome;
    bool has_tried_reads; /* they go first, or each write would be tried with every set of them */
    bool forced;          /* a read fitted, and there is no gain in putting that off */
};

struct search {
    const struct history *history;
    struct step *steps; /* the required ones by `earliest_us`, then the optional ones */
    size_t count;
    size_t required_count;
    struct frame *frames;

    uint64_t *tried; /* an open-addressed set */
    size_t tried_count;
    size_t tried_capacity;

    size_t stuck_step; /* the furthest `first_open` */
    struct model stuck_state;
};

static bool insert(uint64_t *set, size_t capacity, uint64_t hash)
{
    size_t slot = (size_t)hash & (capacity - 1);

    for (; set[slot] != 0; slot = (slot + 1) & (capacity - 1)) {
        if (set[slot] == hash)
            return false;
    }
    set[slot] = hash;
    return true;
}

static bool is_new_position(struct search *search, uint64_t hash)
{
    if (2 * search->tried_count >= search->tried_capacity) {
        size_t capacity = max_size(4 * search->tried_capacity, 64);
        uint64_t *larger = memory_zeroed(capacity, sizeof *larger);

        for (size_t i = 0; i < search->tried_capacity; i++) {
            if (search->tried[i] != 0)
                (void)insert(larger, capacity, search->tried[i]);
        }
        free(search->tried);
        search->tried = larger;
        search->tried_capacity = capacity;
    }
    bool is_new = insert(search->tried, search->tried_capacity, max_u64(hash, 1));
    search->tried_count += is_new;
    return is_new;
}

/* A step that starts after this cannot be next: one that is still open had ended by then. */
static uint64_t horizon_us(const struct search *search, const struct frame *frame)
{
    uint64_t horizon = NEVER_US;

    for (size_t i = frame->first_open;
         i < search->required_count && search->steps[i].earliest_us <= horizon; i++) {
        if (!search->steps[i].taken)
            horizon = min_u64(horizon, search->steps[i].latest_us);
    }
    return horizon;
}

/* Returns the first step from `from` on that could be next, or the count. */
static size_t next_candidate(const struct search *search, size_t from, uint64_t horizon)
{
    for (size_t i = from; i < search->count; i++) {
        const struct step *step = &search->steps[i];

        if (step->earliest_us > horizon)
            i = step->optional ? search->count : search->required_count - 1;
        else if (!step->taken && (step->follows == NO_STEP || search->steps[step->follows].taken))
            return i;
    }
    return search->count;
}

/* An optional step that has an end cannot come after a step that starts later than that. */
static bool has_lapsed(const struct search *search, const struct step *optional)
{
    if (optional->latest_us == NEVER_US)
        return false;
    for (size_t i = search->count; i-- > 0;) {
        if (search->steps[i].taken && search->steps[i].earliest_us > optional->latest_us)
            return true;
    }
    return false;
}

static void take(struct search *search, struct frame *frame, const struct model *state,
                 uint64_t taken_hash)
{
    struct frame *next = frame + 1;

    *next = (struct frame){.state = *state,
                           .taken_hash = taken_hash,
                           .taken_step = frame->next_step,
                           .first_open = frame->first_open};
    search->steps[frame->next_step].taken = true;
    while (next->first_open < search->required_count && search->steps[next->first_open].taken)
        next->first_open++;
    next->next_step = next->first_open;
    if (next->first_open > search->stuck_step) {
        search->stuck_step = next->first_open;
        search->stuck_state = *state;
    }
}

static bool only_reads(const struct step *step)
{
    return step->operation->key != EVERY_KEY && !request_may_write(&step->operation->request);
}

/* Takes the next untried outcome of the frame's next step. Returns whether there was one. */
static bool try_step(struct search *search, struct frame *frame)
{
    const struct step *step = &search->steps[frame->next_step];
    struct model outcomes[MODEL_OUTCOMES_MAX];
    size_t count = model_apply(search->history, &frame->state, step->operation, outcomes);
    uint64_t taken_hash = frame->taken_hash ^ random_next(&(struct random){frame->next_step});

    while (frame->next_outcome < count) {
        const struct model *state = &outcomes[frame->next_outcome++];
        uint64_t hash = model_hash(state);
        bool changes = hash != model_hash(&frame->state);

        if (step->optional && (!changes || has_lapsed(search, step)))
            continue;
        frame->forced = !changes && only_reads(step);
        if (is_new_position(search, hash ^ taken_hash)) {
            take(search, frame, state, taken_hash);
            return true;
        }
        if (frame->forced)
            break;
    }
    return false;
}

static bool advance(struct search *search, struct frame *frame)
{
    uint64_t horizon = horizon_us(search, frame);

    while (!frame->forced) {
        frame->next_step = next_candidate(search, frame->next_step, horizon);
        if (frame->next_step == search->count) {
            if (frame->has_tried_reads)
                return false;
            frame->has_tried_reads = true;
            frame->next_step = frame->first_open;
            continue;
        }
        if (only_reads(&search->steps[frame->next_step]) != frame->has_tried_reads &&
            try_step(search, frame))
            return true;
        frame->next_step++;
        frame->next_outcome = 0;
    }
    return false;
}

static bool find_order(struct search *search)
{
    struct frame *frame = search->frames;

    *frame = (struct frame){0};
    while (frame->first_open < search->required_count) {
        if (search->tried_count > POSITIONS_MAX)
            return false;
        if (advance(search, frame))
            frame++;
        else if (frame == search->frames)
            return false;
        else
            search->steps[(frame--)->taken_step].taken = false;
    }
    return true;
}

static bool is_flush(const struct operation *operation)
{
    return operation->kind == OPERATION_REQUEST && operation->request.command == COMMAND_FLUSH;
}

/* A server has one delayed flush at a time, and any later flush replaces it. */
static bool may_be_replaced(const struct history *history, const struct operation *delayed,
                            uint64_t until_us)
{
    for (size_t i = 0; i < history->count; i++) {
        const struct operation *other = &history->operations[i];

        if (other != delayed && is_flush(other) && other->started_us <= until_us &&
            (operation_is_in_doubt(other) || other->answered_us >= delayed->started_us))
            return true;
    }
    return false;
}

static struct step step_of(const struct history *history, const struct operation *operation)
{
    bool in_doubt = operation_is_in_doubt(operation);
    struct step step = {.operation = operation,
                        .earliest_us = operation->started_us,
                        .latest_us = in_doubt ? NEVER_US : operation->answered_us,
                        .optional = in_doubt,
                        .follows = NO_STEP};

    if (is_flush(operation) && operation->request.ttl > 0) {
        /* One clock sets the moment, in whole seconds, and another may meet it. */
        uint64_t delay_us = (uint64_t)operation->request.ttl * SECOND_US;
        uint64_t error_us = history_clock_error_us(history, operation->started_us + delay_us);
        step.earliest_us += delay_us - min_u64(delay_us, SECOND_US + 2 * error_us);
        if (!in_doubt) {
            step.latest_us += delay_us + 2 * error_us;
            step.optional = may_be_replaced(history, operation, step.latest_us);
        }
    }
    return step;
}

static bool bears_on_a_key(const struct operation *operation)
{
    if (operation->kind != OPERATION_REQUEST)
        return true;
    return operation->key != NO_KEY &&
           (!operation_is_in_doubt(operation) || request_may_write(&operation->request));
}

static int order_of(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static int by_key(const void *left, const void *right)
{
    const struct step *a = left;
    const struct step *b = right;

    return order_of(a->operation->key, b->operation->key);
}

static int by_search_order(const void *left, const void *right)
{
    const struct step *a = left;
    const struct step *b = right;

    if (a->optional != b->optional)
        return a->optional ? 1 : -1;
    if (a->earliest_us != b->earliest_us)
        return order_of(a->earliest_us, b->earliest_us);
    return order_of((uintptr_t)a->operation, (uintptr_t)b->operation);
}

static bool keeps_session_order(const struct operation *operation)
{
    return operation->session != NO_SESSION && !(is_flush(operation) && operation->request.ttl > 0);
}

static size_t predecessor(const struct search *search, size_t position)
{
    const struct step *step = &search->steps[position];
    size_t found = NO_STEP;

    if (!keeps_session_order(step->operation))
        return NO_STEP;
    /* Within a session, the required steps start in the order in which they were asked. */
    for (size_t i = min_size(position, search->required_count); i-- > 0 && found == NO_STEP;) {
        const struct operation *other = search->steps[i].operation;
        if (other->session == step->operation->session && other < step->operation &&
            keeps_session_order(other))
            found = i;
    }
    return found;
}

static void explain(const struct search *search, uint32_t key, struct buffer *text)
{
    const struct step *stuck = &search->steps[search->stuck_step];
    size_t after = 0;

    buffer_printf(
        text, "k%u %s. No order gets past the marked operation; one reached it with ", key,
        search->tried_count > POSITIONS_MAX ? "is too tangled to check" : "is not linearizable");
    model_describe(&search->stuck_state, text);
    for (size_t i = search->stuck_step - min_size(search->stuck_step, SHOWN_BEFORE);
         i < search->count; i++) {
        const struct step *step = &search->steps[i];

        if (step->earliest_us > stuck->latest_us && (step->optional || after++ >= SHOWN_AFTER))
            continue;
        buffer_printf(text, "\n  %s ", step == stuck ? ">" : step->optional ? "?" : " ");
        operation_describe(step->operation, text);
    }
}

/* `search->steps` holds those of one key. */
static bool check_key(struct search *search, uint32_t key, struct buffer *explanation)
{
    qsort(search->steps, search->count, sizeof *search->steps, by_search_order);
    while (search->required_count < search->count &&
           !search->steps[search->required_count].optional)
        search->required_count++;
    for (size_t i = 0; i < search->count; i++)
        search->steps[i].follows = predecessor(search, i);

    bool found = find_order(search);
    if (!found)
        explain(search, key, explanation);
    free(search->tried);
    return found;
}

/* `all` is in order of key, so it ends with the steps that bear on every key. */
static bool check_keys(const struct history *history, const struct step *all, size_t count,
                       struct buffer *explanation)
{
    struct step *steps = memory_resize(NULL, count, sizeof *steps);
    struct frame *frames = memory_resize(NULL, count + 1, sizeof *frames);
    size_t shared = count;
    bool accepted = true;

    while (shared > 0 && all[shared - 1].operation->key == EVERY_KEY)
        shared--;
    for (size_t next = 0; next < shared && accepted;) {
        struct search search = {.history = history, .steps = steps, .frames = frames};
        uint32_t key = all[next].operation->key;

        while (next < shared && all[next].operation->key == key)
            steps[search.count++] = all[next++];
        for (size_t i = shared; i < count; i++)
            steps[search.count++] = all[i];
        accepted = check_key(&search, key, explanation);
    }
    free(frames);
    free(steps);
    return accepted;
}

static bool makes_cas(const struct operation *operation)
{
    return operation->request.command != COMMAND_GET || (operation->reply.facts & REPLY_CREATED);
}

static int by_cas(const void *left, const void *right)
{
    const struct step *a = left;
    const struct step *b = right;

    if (a->operation->reply.cas == b->operation->reply.cas)
        return makes_cas(a->operation) - makes_cas(b->operation);
    return order_of(a->operation->reply.cas, b->operation->reply.cas);
}

static bool check_cas(struct step *all, size_t count, struct buffer *explanation)
{
    qsort(all, count, sizeof *all, by_cas);
    for (size_t i = 1; i < count; i++) {
        const struct operation *a = all[i - 1].operation;
        const struct operation *b = all[i].operation;

        if (a->reply.cas != 0 && a->reply.cas == b->reply.cas &&
            (a->key != b->key || makes_cas(a))) {
            buffer_printf(explanation, "CAS %" PRIx64 " was given out twice\n    ", a->reply.cas);
            operation_describe(a, explanation);
            buffer_printf(explanation, "\n    ");
            operation_describe(b, explanation);
            return false;
        }
    }
    return true;
}

bool checker_accepts(const struct history *history, struct buffer *explanation)
{
    struct step *all = memory_resize(NULL, history->count, sizeof *all);
    size_t count = 0;

    for (size_t i = 0; i < history->count; i++) {
        if (bears_on_a_key(&history->operations[i]))
            all[count++] = step_of(history, &history->operations[i]);
    }
    qsort(all, count, sizeof *all, by_key);
    bool accepted =
        check_keys(history, all, count, explanation) && check_cas(all, count, explanation);
    free(all);
    return accepted;
}
