#include "sim.h"

#define NO_GATE SIZE_MAX

enum {
    HURRIED_ROUNDS = 6,
    SPY_US = 1500 * MILLISECOND_US,
    SPY_GAP_US = 30 * MILLISECOND_US,
    RECONNECT_US = 50 * MILLISECOND_US,
};

static void trace_operation(const struct client *client, const struct operation *operation)
{
    struct buffer text = {0};

    if (client->sim->trace_level < TRACE_REQUESTS)
        return;
    operation_describe(operation, &text);
    sim_trace(client->sim, client->worker->process->name, "%s", text.memory);
    buffer_free(&text);
}

static struct operation *take_oldest(struct client *client)
{
    struct operation *operations = client->sim->history.operations;
    struct open_request open = client->open[client->first_open];
    struct operation *operation = &operations[open.position];

    client->first_open = (client->first_open + 1) % CLIENT_OPEN_MAX;
    client->open_count--;
    /* A request is done up to one turn before its reply is delivered. */
    if (open.gate != NO_GATE && operations[open.gate].answered_us != NEVER_US)
        operation->started_us =
            max_u64(operation->started_us, operations[open.gate].answered_us - TURN_MAX_US);
    return operation;
}

/* After a pause, replies no longer tell when their requests were done. */
static void forget_gates(struct client *client)
{
    for (size_t i = 0; i < CLIENT_OPEN_MAX; i++)
        client->open[i].gate = NO_GATE;
    client->run_gate = NO_GATE;
}

/* The table of retries may have no room for the large value of a get that writes. Its retry then
 * cannot be answered, if the item has changed since. */
static bool has_lost_large_value(const struct sim *sim, const struct operation *operation)
{
    return operation->reply.status == STATUS_UNKNOWN && operation->request.command == COMMAND_GET &&
           sim->workload.keys[operation->key].has_been_large;
}

static void count_reply(struct sim *sim, const struct operation *operation, uint64_t asked_us)
{
    enum status status = operation->reply.status;

    sim->hits[HIT_REQUEST]++;
    sim->hits[HIT_FLUSH] += operation->request.command == COMMAND_FLUSH && status == STATUS_OK;
    sim->hits[HIT_EXPIRY] += (operation->reply.facts & REPLY_EXPIRED) != 0;
    sim->hits[HIT_NO_MEMORY] += status == STATUS_NO_MEMORY;
    sim->hits[HIT_TIMEOUT] += status == STATUS_TIMED_OUT;
    sim->hits[HIT_UNKNOWN] += status == STATUS_UNKNOWN;
    sim->hits[HIT_DISK_REPLY] += status == STATUS_DAMAGED || status == STATUS_DISK_FAILED;
    if (!operation_is_in_doubt(operation) || !faults_rule_out(&sim->faults, status, asked_us) ||
        has_lost_large_value(sim, operation))
        return;

    struct buffer text = {0};
    operation_describe(operation, &text);
    sim_fail(sim, "no fault explains an error: %s", text.memory);
    buffer_free(&text);
}

static void stop_reading(struct client *client)
{
    client->is_reading = false;
    forget_gates(client);
    session_pause(&client->session);
    timer_hasten(&client->timer, sim_between(client->sim, 1, client->sim->scenario.think_us));
}

static enum session_room find_room(struct session *session, size_t value_bytes)
{
    struct client *client = CONTAINER_OF(session, struct client, session);
    enum session_room room =
        RANDOM_ONE_OF(&client->sim->random, SESSION_ROOM_ENOUGH, SESSION_ROOM_LATER,
                      SESSION_ROOM_NONE, SESSION_ROOM_NONE);

    (void)value_bytes;
    if (room == SESSION_ROOM_LATER)
        stop_reading(client);
    return room;
}

static void on_reply(struct session *session, const struct request *request,
                     const struct reply *reply)
{
    struct client *client = CONTAINER_OF(session, struct client, session);
    struct sim *sim = client->sim;

    if (!process_is_alive(client->worker->process))
        return;
    if (client->open_count == 0 || request->style != client->open[client->first_open].position) {
        sim_fail(sim, "session %u got a reply out of order", client->session_number);
        return;
    }
    uint64_t asked_us = sim->history.operations[request->style].started_us;
    struct operation *operation = take_oldest(client);
    operation->answered_us = sim->timeline.now_us;
    operation->reply = *reply;
    operation->reply.value = (struct slice){0};
    if (operation->key == NO_KEY) {
        buffer_clear(&client->last_value);
        buffer_append(&client->last_value, reply->value);
    } else {
        operation->reply_value = digest_of(reply->value);
    }
    trace_operation(client, operation);
    count_reply(sim, operation, asked_us);
    if (client->is_drawing)
        workload_note_end(&sim->workload, operation);
    if (client->active && reply->value.length > SMALL_VALUE_MAX_BYTES && sim_chance(sim, 10))
        stop_reading(client);
}

static void on_progress(struct session *session)
{
    struct client *client = CONTAINER_OF(session, struct client, session);

    if (client->large_bytes > 0 && session_reserved_bytes(session) > 0)
        timer_hasten(&client->timer, 0);
}

static void disconnect(struct client *client)
{
    if (client->worker == NULL)
        return;
    session_close(&client->session);
    client->large_bytes = 0;
    while (client->open_count > 0) {
        struct operation *operation = take_oldest(client);
        client->sim->hits[HIT_ABANDONED]++;
        if (client->is_drawing)
            workload_note_end(&client->sim->workload, operation);
    }
    worker_wake(client->worker);
    client->worker = NULL;
}

void client_connect(struct client *client, struct worker *worker)
{
    static const struct session_handler handler = {on_reply, on_progress};

    disconnect(client);
    client->worker = worker;
    client->session_number = ++client->sim->session_count;
    client->is_drawing = client->active;
    client->is_reading = true;
    client->run_command = COMMAND_ECHO;
    client->run_gate = NO_GATE;
    session_open(&client->session, worker->front, &handler);
    if (client->active)
        client->session.find_room = find_room;
}

static bool runs_alone(enum command command)
{
    return command == COMMAND_BARRIER || command == COMMAND_FLUSH;
}

/* The order that a session promises across keys. Call it before adding the request. */
static size_t find_gate(struct client *client, const struct request *request)
{
    size_t previous = NO_GATE;
    bool follows_barrier = runs_alone(client->run_command);

    if (request->command == COMMAND_ECHO)
        return NO_GATE;
    if (client->open_count > 0)
        previous =
            client->open[(client->first_open + client->open_count - 1) % CLIENT_OPEN_MAX].position;
    if (request->command != client->run_command || request->command == COMMAND_BARRIER) {
        bool overlaps = request->command == COMMAND_GET || request->command == COMMAND_SET;
        if (!overlaps || follows_barrier)
            client->run_gate = previous;
    }
    client->run_command = request->command;
    return client->run_gate;
}

/* The history has true dates. A client gives them by the wall clock of its front's machine. */
static void follow_wall_clock(const struct client *client, int64_t *ttl)
{
    if (*ttl >= HISTORY_START_UNIX_SECONDS)
        *ttl += client->worker->process->step_seconds;
}

void client_submit(struct client *client, struct operation *operations, size_t count)
{
    struct sim *sim = client->sim;
    struct request requests[SESSION_BATCH_MAX];

    assert(count <= SESSION_BATCH_MAX && client->open_count + count <= CLIENT_OPEN_MAX);
    for (size_t i = 0; i < count; i++) {
        struct operation *operation = &operations[i];
        struct open_request open = {sim->history.count, find_gate(client, &operation->request)};

        requests[i] = operation->request;
        requests[i].style = open.position;
        follow_wall_clock(client, &requests[i].ttl);
        follow_wall_clock(client, &requests[i].vivify_ttl);
        operation->request.key = operation->request.value = (struct slice){0};
        operation->session = client->session_number;
        operation->has_floating_date =
            !expiry_clock_is_trusted(node_clock(client->worker->process->node));
        operation->started_us = sim->timeline.now_us;
        operation->answered_us = NEVER_US;
        (void)history_add(&sim->history, operation);
        client->open[(client->first_open + client->open_count++) % CLIENT_OPEN_MAX] = open;
        trace_operation(client, operation);
    }
    session_submit(&client->session, requests, count);
    worker_wake(client->worker);
}

static void choose_front(struct client *client)
{
    struct sim *sim = client->sim;
    struct process *process = &sim->processes[sim_between(sim, 0, sim->process_count - 1)];

    if (process_is_alive(process) && process->role != ROLE_BACK && process->worker_count > 0)
        client_connect(client, &process->workers[sim_between(sim, 0, process->worker_count - 1)]);
}

/* As a connection does: nothing else is sent until there is memory for the value. */
static void send_large_value(struct client *client)
{
    struct session *session = &client->session;
    struct operation operation = {0};

    if (!session_wants_input(session) || client->open_count > client->sim->scenario.batch ||
        !session_admit_value(session, client->large_bytes, true))
        return;
    if (client->active &&
        workload_draw_large(&client->sim->workload, &operation, client->large_bytes))
        client_submit(client, &operation, 1);
    session_value_was_parsed(session);
    client->large_bytes = 0;
}

static void ask(struct client *client)
{
    struct sim *sim = client->sim;
    struct operation operations[SESSION_BATCH_MAX];
    size_t count = (size_t)sim_between(sim, 1, sim->scenario.batch);

    if (!session_wants_input(&client->session) || client->open_count > sim->scenario.batch)
        return;
    for (size_t i = 0; i < count; i++) {
        operations[i] = (struct operation){0};
        workload_draw(&sim->workload, &operations[i]);
    }
    client_submit(client, operations, count);
}

static void set_reading(struct client *client, bool is_reading)
{
    client->is_reading = is_reading;
    forget_gates(client);
    if (is_reading)
        session_resume(&client->session);
    else
        session_pause(&client->session);
    worker_wake(client->worker);
}

static void act(struct client *client)
{
    struct sim *sim = client->sim;

    if (client->active && client->large_bytes == 0)
        client->large_bytes = bulk_draw_value_bytes(&sim->workload.bulk);
    if (!client->is_reading) {
        set_reading(client, true);
    } else if (client->large_bytes > 0) {
        send_large_value(client);
    } else if (client->active && sim_chance(sim, client->open_count == 0 ? 3 : 1)) {
        choose_front(client);
    } else if (client->active) {
        ask(client);
        if (sim_chance(sim, 1))
            set_reading(client, false);
    }
}

static void spy(struct client *client)
{
    struct sim *sim = client->sim;
    uint32_t key = sim->workload.hot_keys[sim_between(sim, 0, sim->scenario.hot_keys - 1)];
    struct operation get = {
        .key = key,
        .request = {.command = COMMAND_GET, .key = slice_of_string(sim->workload.keys[key].name)}};

    if (sim->timeline.now_us >= client->spies_until_us)
        return;
    if (process_is_alive(client->spied) && client->spied->worker_count > 0) {
        client_connect(client, &client->spied->workers[0]);
        client_submit(client, &get, 1);
    }
    timer_set(&client->timer, sim_between(sim, 1, SPY_GAP_US));
}

static void take_turn(void *context)
{
    struct client *client = context;
    struct sim *sim = client->sim;
    uint64_t think_us = sim->scenario.think_us;

    if (client->spied != NULL) {
        spy(client);
        return;
    }
    if (client->worker == NULL && client->active)
        choose_front(client);
    if (client->worker == NULL)
        think_us = RECONNECT_US;
    else if (process_is_alive(client->worker->process))
        act(client);

    if (client->hurried_rounds == 0 && sim_chance(sim, 3))
        client->hurried_rounds = HURRIED_ROUNDS;
    if (client->hurried_rounds > 0) {
        client->hurried_rounds--;
        think_us = 3 * sim->scenario.network_delay_us;
    }
    if (client->active ||
        (client->worker != NULL && (!client->is_reading || client->large_bytes > 0)))
        timer_set(&client->timer, sim_between(sim, 1, think_us));
}

void client_init(struct client *client, struct sim *sim)
{
    client->sim = sim;
    timer_init(&client->timer, &sim->timeline, take_turn, client);
}

void client_free(struct client *client)
{
    buffer_free(&client->last_value);
}

void client_start(struct client *client)
{
    client->active = true;
    timer_set(&client->timer, 0);
}

void client_stop(struct client *client)
{
    client->active = false;
    client->spies_until_us = 0;
}

void clients_hurry(struct sim *sim)
{
    for (struct client *client = sim->clients; client < sim->clients + CLIENTS_MAX; client++) {
        if (!client->active)
            continue;
        client->hurried_rounds = HURRIED_ROUNDS / 2;
        timer_hasten(&client->timer, sim_between(sim, 0, sim->scenario.network_delay_us));
    }
}

void clients_spy(struct process *process)
{
    struct client *client = &process->sim->clients[CLIENTS_MAX - 1];

    if (process->role == ROLE_BACK)
        return;
    client->spied = process;
    client->spies_until_us = process->sim->timeline.now_us + SPY_US;
    timer_set(&client->timer, 0);
}

bool clients_are_idle(struct sim *sim)
{
    for (size_t i = 0; i < CLIENTS_MAX; i++) {
        if (sim->clients[i].open_count > 0)
            return false;
    }
    return true;
}

static bool is_client_of(const struct client *client, const struct process *process)
{
    return client->worker != NULL && client->worker->process == process;
}

void clients_disconnect(struct process *process)
{
    for (size_t i = 0; i < CLIENTS_MAX; i++) {
        if (is_client_of(&process->sim->clients[i], process))
            disconnect(&process->sim->clients[i]);
    }
}

void clients_resume(struct process *process)
{
    for (size_t i = 0; i < CLIENTS_MAX; i++) {
        struct client *client = &process->sim->clients[i];
        if (is_client_of(client, process)) {
            take_turn(client);
            forget_gates(client);
        }
    }
}
