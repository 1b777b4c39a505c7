#include <stdio.h>

#include "base/memory.h"
#include "sim.h"

enum {
    /* These keep the checker's search small. A hot key with doubts is replaced by a fresh one. */
    OPEN_WRITES_MAX = 6,
    DOUBTED_WRITES_MAX = 3,
    OPEN_FLUSHES_MAX = 2,

    LETTER_BYTES = 4 * VALUE_MAX_BYTES,
    DIGIT_BYTES = 4096,
    HOT_VALUE_MIN_BYTES = 6,
    HOT_VALUE_MAX_BYTES = 40,
    COUNTER_DIGITS = 7,
    FAMOUS_WINDOW_US = 10 * MILLISECOND_US,
};

static uint32_t add_key(struct workload *workload)
{
    uint32_t key = workload->key_count++;

    (void)snprintf(workload->keys[key].name, KEY_NAME_BYTES, "k%u", key % KEYS_MAX);
    return key;
}

void workload_init(struct workload *workload, struct sim *sim)
{
    struct random random = {0};

    workload->sim = sim;
    for (unsigned i = 0; i < sim->scenario.cold_keys; i++)
        (void)add_key(workload);
    for (unsigned i = 0; i < sim->scenario.hot_keys; i++)
        workload->hot_keys[i] = add_key(workload);

    workload->famous_key = add_key(workload);
    bulk_init(&workload->bulk, sim);

    workload->letters = memory_zeroed(LETTER_BYTES + DIGIT_BYTES, 1);
    for (size_t i = 0; i < LETTER_BYTES; i++)
        workload->letters[i] = (char)('a' + random_next(&random) % 26);
    for (size_t i = 0; i < DIGIT_BYTES; i++)
        workload->letters[LETTER_BYTES + i] = (char)('1' + random_next(&random) % 9);
}

void workload_free(struct workload *workload)
{
    free(workload->letters);
    buffer_free(&workload->large_value);
}

static uint32_t draw_key(struct workload *workload)
{
    struct sim *sim = workload->sim;
    const struct scenario *scenario = &sim->scenario;

    if (scenario->cold_keys > 0 && sim_chance(sim, scenario->tiny ? 80 : 30))
        return (uint32_t)sim_between(sim, 0, scenario->cold_keys - 1);
    if (sim_chance(sim, 3))
        return (uint32_t)sim_between(sim, 0, workload->key_count - 1);

    uint32_t *key = &workload->hot_keys[sim_between(sim, 0, scenario->hot_keys - 1)];
    if (workload->keys[*key].doubted_writes >= DOUBTED_WRITES_MAX && workload->key_count < KEYS_MAX)
        *key = add_key(workload);
    return *key;
}

static struct slice draw_letters(struct workload *workload, uint64_t length)
{
    return (struct slice){workload->letters + sim_between(workload->sim, 0, LETTER_BYTES - length),
                          (size_t)length};
}

static struct slice draw_value(struct workload *workload, uint32_t key)
{
    struct sim *sim = workload->sim;

    if (sim_between(sim, 0, 500) == 0)
        return draw_letters(workload, RANDOM_ONE_OF(&sim->random, 0, VALUE_MAX_BYTES));
    if (key < sim->scenario.cold_keys)
        return draw_letters(workload,
                            sim_between(sim, HOT_VALUE_MIN_BYTES, sim->scenario.cold_value_bytes));
    if (sim_chance(sim, 40))
        return (struct slice){workload->letters + LETTER_BYTES +
                                  sim_between(sim, 0, DIGIT_BYTES - COUNTER_DIGITS),
                              COUNTER_DIGITS};
    return draw_letters(workload, sim_between(sim, HOT_VALUE_MIN_BYTES, HOT_VALUE_MAX_BYTES));
}

static int64_t draw_ttl(struct sim *sim)
{
    if (!sim->scenario.uses_ttls || sim_chance(sim, 50))
        return 0;

    int64_t seconds = (int64_t)sim_between(sim, 1, SHORT_TTL_MAX_SECONDS);
    switch (sim_between(sim, 0, 9)) {
    case 0:
        return -1;
    case 1:
        return HISTORY_START_UNIX_SECONDS + (int64_t)(sim->timeline.now_us / SECOND_US) + seconds;
    case 2:
    case 3:
        return LONG_TTL_SECONDS;
    default:
        return seconds;
    }
}

/* Adds a meta option, sometimes. */
static bool offer(struct sim *sim, struct request *request, enum request_option option,
                  unsigned percent)
{
    if (!sim->scenario.uses_meta || !sim_chance(sim, percent))
        return false;
    request->options |= (uint16_t)option;
    return true;
}

static void offer_vivify(struct sim *sim, struct request *request)
{
    if (offer(sim, request, REQUEST_VIVIFY, 40))
        request->vivify_ttl = draw_ttl(sim);
}

static void quote_cas(struct sim *sim, struct request *request, const struct key *key)
{
    request->options |= REQUEST_COMPARE;
    request->cas = key->seen_cas[sim_chance(sim, 20)];
}

static void draw_changing_get(struct sim *sim, struct request *request)
{
    request->command = COMMAND_GET;
    (void)offer(sim, request, REQUEST_CLAIM, 70);
    offer_vivify(sim, request);
    if (offer(sim, request, REQUEST_RECACHE, 40)) {
        request->recache_ttl = (int64_t)sim_between(sim, 1, SHORT_TTL_MAX_SECONDS);
    } else if (request->options == 0 || sim_chance(sim, 30)) {
        request->options |= sim_chance(sim, 50) ? REQUEST_TOUCH : REQUEST_TOUCH | REQUEST_NO_VALUE;
        request->ttl = draw_ttl(sim);
    }
}

static void draw_store(struct workload *workload, struct request *request, uint32_t key)
{
    struct sim *sim = workload->sim;

    request->flags = workload->serial;
    request->value = draw_value(workload, key);
    request->ttl = draw_ttl(sim);
    if (request->command == COMMAND_SET && key >= sim->scenario.cold_keys && sim_chance(sim, 30)) {
        quote_cas(sim, request, &workload->keys[key]);
        (void)offer(sim, request, REQUEST_INVALIDATE, 30);
    }
}

static void draw_delete(struct sim *sim, struct request *request)
{
    (void)offer(sim, request, REQUEST_EMPTY, 15);
    if (offer(sim, request, REQUEST_INVALIDATE, 40) && offer(sim, request, REQUEST_TOUCH, 30))
        request->ttl = draw_ttl(sim);
}

static void draw_arithmetic(struct sim *sim, struct request *request)
{
    request->delta = sim_between(sim, 1, 100000);
    request->initial = sim_between(sim, 0, 1000000);
    offer_vivify(sim, request);
    if (offer(sim, request, REQUEST_TOUCH, 20))
        request->ttl = draw_ttl(sim);
}

static void draw_write(struct workload *workload, struct request *request, uint32_t key)
{
    struct sim *sim = workload->sim;
    enum command command = COMMAND_SET;

    if (key >= sim->scenario.cold_keys || sim_chance(sim, 25))
        command = RANDOM_ONE_OF(&sim->random, COMMAND_GET, COMMAND_SET, COMMAND_SET, COMMAND_SET,
                                COMMAND_ADD, COMMAND_REPLACE, COMMAND_APPEND, COMMAND_PREPEND,
                                COMMAND_DELETE, COMMAND_INCREMENT, COMMAND_DECREMENT);
    request->command = (uint8_t)command;
    if (command == COMMAND_GET) {
        draw_changing_get(sim, request);
    } else if (command <= COMMAND_REPLACE) {
        draw_store(workload, request, key);
    } else if (command <= COMMAND_PREPEND) {
        request->flags = workload->serial;
        request->value = draw_letters(workload, sim_between(sim, 3, HOT_VALUE_MAX_BYTES));
        offer_vivify(sim, request);
    } else if (command == COMMAND_DELETE) {
        draw_delete(sim, request);
    } else {
        draw_arithmetic(sim, request);
    }
    if (command > COMMAND_REPLACE && sim_chance(sim, 10))
        quote_cas(sim, request, &workload->keys[key]);
    if (offer(sim, request, REQUEST_SET_CAS, 5))
        request->new_cas = CHOSEN_CAS_FIRST + workload->serial;
}

/* A copy that does not fit waits, unless the cache is evicting anyway. Only a flush ends that. */
static bool needs_flush_to_recover(const struct sim *sim)
{
    return faults_recovery_is_slow(&sim->faults) &&
           (sim->history.refuses ||
            (sim->scenario.tiny && sim->evicted_us < sim->faults.slow_from_us));
}

static bool may_flush(const struct workload *workload)
{
    const struct sim *sim = workload->sim;

    return (sim->scenario.uses_flushes && workload->open_flushes < OPEN_FLUSHES_MAX &&
            !sim->faults.forbids_writes) ||
           needs_flush_to_recover(sim);
}

static bool draw_keyless(struct workload *workload, struct operation *operation)
{
    struct sim *sim = workload->sim;
    struct request *request = &operation->request;
    uint64_t lot = sim_between(sim, 0, 399);

    if (lot < 2 && may_flush(workload)) {
        operation->key = EVERY_KEY;
        request->command = COMMAND_FLUSH;
        if (sim->scenario.delays_flushes && sim_chance(sim, 50))
            request->ttl = (int64_t)sim_between(sim, 1, SHORT_TTL_MAX_SECONDS);
        workload->open_flushes++;
        return true;
    }
    if (lot >= 12)
        return false;
    operation->key = NO_KEY;
    request->command = (uint8_t)RANDOM_ONE_OF(&sim->random, COMMAND_ECHO, COMMAND_ECHO,
                                              COMMAND_BARRIER, COMMAND_COUNT, COMMAND_LIST);
    request->delta = random_next(&sim->random);
    return true;
}

/* The famous key is written while fronts are likely to have it cached, and read again at once. */
static bool writes_famous_key(struct workload *workload)
{
    struct sim *sim = workload->sim;
    uint64_t now_us = sim->timeline.now_us;

    if (now_us < workload->famous_write_due_us || now_us == workload->famous_read_us ||
        now_us > workload->famous_read_us + FAMOUS_WINDOW_US) {
        workload->famous_read_us = now_us;
        return false;
    }
    workload->famous_write_due_us = now_us + sim_between(sim, SECOND_US, 3 * SECOND_US);
    clients_hurry(sim);
    return true;
}

void workload_draw(struct workload *workload, struct operation *operation)
{
    struct sim *sim = workload->sim;
    struct request *request = &operation->request;

    workload->serial++;
    if (draw_keyless(workload, operation))
        return;

    bool is_famous = sim->scenario.has_famous_key && sim_chance(sim, 70);
    bool writes =
        is_famous ? writes_famous_key(workload) : !sim_chance(sim, sim->scenario.read_percent);
    operation->key = is_famous ? workload->famous_key : draw_key(workload);

    struct key *key = &workload->keys[operation->key];
    request->key = slice_of_string(key->name);
    if (!writes || sim->faults.forbids_writes || key->open_writes >= OPEN_WRITES_MAX) {
        request->command = COMMAND_GET;
        (void)offer(sim, request, REQUEST_NO_VALUE, 5);
        (void)offer(sim, request, REQUEST_NO_BUMP, 5);
        return;
    }
    draw_write(workload, request, operation->key);
    operation->value = digest_of(request->value);
    key->open_writes++;
}

bool workload_draw_large(struct workload *workload, struct operation *operation, size_t value_bytes)
{
    struct request *request = &operation->request;

    operation->key = draw_key(workload);

    struct key *key = &workload->keys[operation->key];
    if (key->open_writes >= OPEN_WRITES_MAX)
        return false;
    key->open_writes++;
    key->has_been_large = true;
    buffer_clear(&workload->large_value);
    while (buffer_length(&workload->large_value) < value_bytes)
        buffer_append(&workload->large_value, draw_letters(workload, VALUE_MAX_BYTES));
    request->command = COMMAND_SET;
    request->key = slice_of_string(key->name);
    request->value = (struct slice){workload->large_value.memory, value_bytes};
    request->flags = ++workload->serial;
    operation->value = digest_of(request->value);
    return true;
}

void workload_note_end(struct workload *workload, const struct operation *operation)
{
    bool in_doubt = operation_is_in_doubt(operation);
    uint64_t cas = operation->reply.cas;

    if (operation->key == NO_KEY)
        return;
    if (operation->key == EVERY_KEY) {
        workload->open_flushes -= !in_doubt;
        if (operation->request.ttl > 0)
            workload->flushed_by_us =
                workload->sim->timeline.now_us + (uint64_t)(SHORT_TTL_MAX_SECONDS + 1) * SECOND_US +
                2 * history_clock_error_us(&workload->sim->history, workload->sim->timeline.now_us);
        return;
    }
    struct key *key = &workload->keys[operation->key];
    if (request_may_write(&operation->request)) {
        key->open_writes -= !in_doubt;
        key->doubted_writes += in_doubt;
    }
    if (cas != 0 && cas != key->seen_cas[0]) {
        key->seen_cas[1] = key->seen_cas[0];
        key->seen_cas[0] = cas;
    }
}
