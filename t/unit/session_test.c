/* Sessions on a real lone node. It runs with --sync always, so while its disk is hung a write is
 * appended but not answered. */
#include "front/session.h"

#include <stdio.h>

#include "base/memory.h"
#include "unit/store_rig.h"

enum { TIMEOUT_MS = 2000, CLIENT_COUNT = 4, TURNS_MAX = 10 * 1000 };

/* One large value is more than the budget's shared half, and more than its reserved half. */
#define LARGE_BYTES (256 * KIB)
#define BUDGET_BYTES (384 * KIB)

struct client {
    struct session session;
    struct buffer replies;
    size_t reply_count;
    size_t progress_count;
    bool is_slow; /* it pauses its session at each reply, as if its socket were full */
    bool is_closed;
    enum session_room room;
};

static struct rig *machine; /* only for its clock, log and disk */
static struct node *node;
static struct front *front;
static struct client clients[CLIENT_COUNT];
static struct client *const one = &clients[0];
static struct client *const two = &clients[1];
static struct client *const three = &clients[2];
static struct client *const four = &clients[3];
static bool is_woken;
static char large_value[LARGE_BYTES];

static const char *const verbs[] = {
    [COMMAND_ECHO] = "echo",     [COMMAND_BARRIER] = "barrier", [COMMAND_GET] = "get",
    [COMMAND_SET] = "set",       [COMMAND_ADD] = "add",         [COMMAND_REPLACE] = "replace",
    [COMMAND_APPEND] = "append", [COMMAND_PREPEND] = "prepend", [COMMAND_DELETE] = "delete",
};

static void on_reply(struct session *session, const struct request *request,
                     const struct reply *reply)
{
    static const char *const statuses[STATUS_COUNT] = {[STATUS_OK] = "",
                                                       [STATUS_NOT_FOUND] = " MISS",
                                                       [STATUS_NOT_STORED] = " NOT_STORED",
                                                       [STATUS_TIMED_OUT] = " TIMED_OUT"};
    struct client *client = CONTAINER_OF(session, struct client, session);
    struct buffer *out = &client->replies;
    bool is_large = slice_equal(reply->value, (struct slice){large_value, LARGE_BYTES});

    EXPECT(statuses[reply->status] != NULL && !client->is_closed);
    buffer_printf(out, "%s%s%s", buffer_length(out) > 0 ? ", " : "", verbs[request->command],
                  request->key.length > 0 ? " " : "");
    buffer_append(out, request->key);
    buffer_printf(out, "%s%s", statuses[reply->status], reply->value.length > 0 ? " " : "");
    buffer_append(out, is_large ? SLICE("LARGE") : reply->value);
    client->reply_count++;
    if (client->is_slow)
        session_pause(session);
}

static void on_progress(struct session *session)
{
    CONTAINER_OF(session, struct client, session)->progress_count++;
}

static enum session_room find_room(struct session *session, size_t value_bytes)
{
    struct client *client = CONTAINER_OF(session, struct client, session);

    ck_assert_uint_eq(value_bytes, LARGE_BYTES);
    if (client->room == SESSION_ROOM_LATER)
        session_pause(session);
    return client->room;
}

static void ignore(void *context)
{
    (void)context;
}

static void on_wake(void *context)
{
    (void)context;
    is_woken = true;
}

static void on_failure(void *context, const char *reason)
{
    (void)context;
    ck_abort_msg("the node failed: %s", reason);
}

/* Turns the front and the node until neither can do more without time passing. */
static void run(void)
{
    for (unsigned turns = 0, idle = 0; idle < 2; turns++) {
        EXPECT(turns < TURNS_MAX);
        is_woken = false;
        bool is_busy = front_turn(front) == 0;
        is_busy |= node_poll(node) == 0 || fake_disk_can_step(machine->disk);
        idle = is_busy || is_woken ? 0 : idle + 1;
    }
}

static void wait_ms(uint64_t elapsed_ms)
{
    while (elapsed_ms-- > 0) {
        fake_clock_advance(&machine->clock, 1);
        run();
    }
}

static void set_hung(bool is_hung)
{
    machine->disk->hung = is_hung;
    run();
}

/* Takes a word, and the space after it. */
static struct slice take_word(const char **text)
{
    struct slice word = {*text, strcspn(*text, " ,")};

    *text += word.length + ((*text)[word.length] == ' ');
    return word;
}

static struct request take_request(const char **text)
{
    struct slice verb = take_word(text);
    struct request request = {.key = take_word(text)};

    while (!slice_equal(verb, slice_of_string(verbs[request.command])))
        EXPECT(++request.command < COUNT_OF(verbs));
    request.value = take_word(text);
    if (slice_equal(request.value, SLICE("LARGE")))
        request.value = (struct slice){large_value, LARGE_BYTES};
    *text += strspn(*text, ", ");
    return request;
}

/* Submits one batch, such as "set a 1, get a, echo". The value LARGE stands for `large_value`. */
static void submit(struct client *client, const char *text)
{
    struct request requests[SESSION_BATCH_MAX];
    size_t count = 0;

    EXPECT(session_wants_input(&client->session));
    while (*text != '\0')
        requests[count++] = take_request(&text);
    session_submit(&client->session, requests, count);
}

static void ask(struct client *client, const char *text)
{
    submit(client, text);
    run();
}

/* The replies since the last call, such as "set a, get a 1, get b MISS". */
static const char *replies(struct client *client)
{
    *buffer_reserve(&client->replies, 1) = '\0';
    buffer_clear(&client->replies);
    return client->replies.memory;
}

static void resume(struct client *client)
{
    session_resume(&client->session);
    run();
}

static void hang_up(struct client *client)
{
    session_close(&client->session);
    client->is_closed = true;
    run();
}

/* How many records the node has appended, and so how many writes have started. */
static uint64_t appended(void)
{
    node_begin_turn(node);
    uint64_t last = volume_last_version(node_volume(node));
    node_end_turn(node);
    return last >> MAP_NUMBER_BITS;
}

static void open_front(size_t budget_bytes)
{
    static const struct session_handler handler = {on_reply, on_progress};
    struct front_config config = {node, TIMEOUT_MS, on_wake, .budget_bytes = budget_bytes};

    front = front_open(&config, &machine->env);
    for (struct client *client = clients; client < clients + CLIENT_COUNT; client++) {
        *client = (struct client){.room = SESSION_ROOM_NONE};
        session_open(&client->session, front, &handler);
        client->session.find_room = find_room;
    }
    run();
}

static void open_node(void)
{
    struct node_config config = {
        .membership = {.replicas = 1, .min_replicas = 1, .value_max_bytes = 2 * LARGE_BYTES},
        .sync = SYNC_ALWAYS,
        .memory_bytes = 64 * MIB,
        .disk_bytes = 64 * MIB,
    };
    struct node_hooks hooks = {.flush_links = ignore, .wake = on_wake, .fail = on_failure};
    struct error error;

    memset(large_value, 'x', sizeof large_value);
    machine = rig_new(1, config.memory_bytes, config.disk_bytes);
    node = node_open(&config, &machine->env, &hooks, &error);
    ck_assert_msg(node != NULL, "%s", error.text);
}

static void setup(void)
{
    open_node();
    open_front(64 * MIB);
}

static void setup_small_budget(void)
{
    open_node();
    open_front(BUDGET_BYTES);
    ask(four, "set big LARGE, set small 1");
    ck_assert_str_eq(replies(four), "set big, set small");
}

/* Every test ends with no reply that it has not looked at, and with the whole budget given back. */
static void teardown(void)
{
    set_hung(false);
    for (struct client *client = clients; client < clients + CLIENT_COUNT; client++) {
        if (!client->is_closed)
            hang_up(client);
        ck_assert_str_eq(replies(client), "");
        buffer_free(&client->replies);
    }
    ck_assert_uint_eq(front_budget(front)->shared_bytes, 0);
    ck_assert_uint_eq(front_budget(front)->reserved_bytes, 0);
    front_free(front);
    node_shut_down(node);
    node_free(node);
    rig_free(machine);
}

/* Order. */

START_TEST(a_get_on_an_idle_session_is_answered_within_the_call)
{
    ask(one, "set a 1");
    ck_assert_str_eq(replies(one), "set a");
    submit(one, "get a, get b, echo");
    ck_assert_str_eq(replies(one), "get a 1, get b MISS, echo");
    ck_assert(session_is_idle(&one->session));
}
END_TEST

START_TEST(replies_come_in_the_order_of_the_requests)
{
    set_hung(true);
    ask(one, "set a 1, get b, echo, set c 3");
    ck_assert_uint_eq(appended(), 2);
    ck_assert_str_eq(replies(one), "");

    /* The get has its answer from before this write, and only waits for its turn. */
    ask(two, "set b 2");
    set_hung(false);
    ck_assert_str_eq(replies(one), "set a, get b MISS, echo, set c");
    ck_assert_str_eq(replies(two), "set b");
    ck_assert(session_is_idle(&one->session));
}
END_TEST

START_TEST(requests_for_one_key_run_one_at_a_time)
{
    set_hung(true);
    ask(one, "set a 1, set a 2, get a, delete a, get a, add a 3, append a 4, get a");
    ck_assert_uint_eq(appended(), 1);
    set_hung(false);
    ck_assert_str_eq(replies(one),
                     "set a, set a, get a 2, delete a, get a MISS, add a, append a, get a 34");
}
END_TEST

START_TEST(a_run_of_one_command_overlaps_and_another_command_waits)
{
    set_hung(true);
    ask(one, "add a 1, add b 2, add c 3, set d 4, set e 5");
    ck_assert_uint_eq(appended(), 3);
    set_hung(false);
    ck_assert_str_eq(replies(one), "add a, add b, add c, set d, set e");
}
END_TEST

START_TEST(gets_that_wait_for_one_write_each_get_a_reply)
{
    set_hung(true);
    ask(two, "set a 1");
    ask(one, "get a, get a, get a");
    ck_assert_str_eq(replies(one), "");
    set_hung(false);
    ck_assert_str_eq(replies(one), "get a 1, get a 1, get a 1");
    ck_assert_str_eq(replies(two), "set a");
}
END_TEST

START_TEST(a_get_does_not_share_an_answer_from_before_it_arrived)
{
    set_hung(true);
    ask(two, "set a 1");
    ask(one, "get a");
    ask(three, "set a 2");
    ask(one, "get a");
    set_hung(false);
    ck_assert_str_eq(replies(one), "get a 1, get a 2");
    ck_assert_str_eq(replies(two), "set a");
    ck_assert_str_eq(replies(three), "set a");
}
END_TEST

START_TEST(a_barrier_runs_alone)
{
    set_hung(true);
    ask(one, "set a 1, barrier, set b 2");
    ck_assert_uint_eq(appended(), 1);

    one->is_slow = true;
    set_hung(false);
    ck_assert_str_eq(replies(one), "set a");
    resume(one);
    ck_assert_str_eq(replies(one), "barrier");
    ck_assert_uint_eq(appended(), 1);
    resume(one);
    ck_assert_str_eq(replies(one), "set b");
}
END_TEST

START_TEST(a_barrier_waits_until_earlier_replies_have_been_delivered)
{
    submit(one, "set a 1");
    session_pause(&one->session);
    run();

    /* The set has finished, so nothing is running when the barrier arrives. */
    one->is_slow = true;
    session_resume(&one->session);
    ask(one, "barrier, set b 2");
    ck_assert_str_eq(replies(one), "set a");
    ck_assert_uint_eq(appended(), 1);

    one->is_slow = false;
    resume(one);
    ck_assert_str_eq(replies(one), "barrier, set b");
}
END_TEST

START_TEST(a_request_that_times_out_is_answered_only_once)
{
    set_hung(true);
    ask(one, "set a 1, set a 2");
    wait_ms(TIMEOUT_MS - 1);
    ck_assert_str_eq(replies(one), "");
    wait_ms(1);
    ck_assert_str_eq(replies(one), "set a TIMED_OUT");

    /* The one behind it has waited already, and gets only a twentieth of the timeout. */
    wait_ms(TIMEOUT_MS / 20);
    ck_assert_str_eq(replies(one), "set a TIMED_OUT");

    set_hung(false);
    ask(one, "get a");
    ck_assert_str_eq(replies(one), "get a 2");
}
END_TEST

/* Pausing and closing. */

START_TEST(a_paused_session_delivers_nothing_and_starts_nothing)
{
    submit(one, "set a 1, set a 2");
    session_pause(&one->session);
    run();
    ck_assert(!session_wants_input(&one->session));
    ck_assert_str_eq(replies(one), "");
    ask(two, "get a");
    ck_assert_str_eq(replies(two), "get a 1");

    resume(one);
    ck_assert_str_eq(replies(one), "set a, set a");
    ck_assert(session_wants_input(&one->session));
}
END_TEST

START_TEST(a_pause_from_a_reply_holds_back_the_rest_of_the_batch)
{
    one->is_slow = true;
    ask(one, "get a, get b, get c");
    ck_assert_str_eq(replies(one), "get a MISS");

    ask(two, "set b 2");
    ck_assert_str_eq(replies(two), "set b");
    one->is_slow = false;
    resume(one);
    ck_assert_str_eq(replies(one), "get b 2, get c MISS");
}
END_TEST

START_TEST(closing_lets_started_requests_finish_and_drops_the_rest)
{
    set_hung(true);
    ask(one, "set a 1, get b, set a 2, set c 3");
    hang_up(one);
    set_hung(false);
    ask(two, "get a, get c");
    ck_assert_str_eq(replies(two), "get a 1, get c MISS");
    ck_assert_uint_eq(one->reply_count, 0);
}
END_TEST

/* The queue's bounds. */

START_TEST(a_session_with_too_many_open_requests_wants_no_more)
{
    char text[32];
    unsigned count = 0;

    set_hung(true);
    while (session_wants_input(&one->session)) {
        (void)snprintf(text, sizeof text, "set key%u 1", count++);
        ask(one, text);
    }
    ck_assert_uint_eq(count, SESSION_QUEUE_MAX);
    ck_assert(session_wants_input(&two->session));

    set_hung(false);
    ck_assert_uint_eq(one->reply_count, SESSION_QUEUE_MAX);
    ck_assert(session_wants_input(&one->session));
    buffer_clear(&one->replies);
}
END_TEST

START_TEST(a_session_that_holds_too_many_bytes_wants_no_more)
{
    unsigned count = 0;

    set_hung(true);
    for (; session_wants_input(&one->session); count++)
        ask(one, "set a LARGE");
    ck_assert_uint_eq(count, SESSION_QUEUE_MAX_BYTES / LARGE_BYTES);

    set_hung(false);
    ck_assert_uint_eq(one->reply_count, count);
    ck_assert(session_wants_input(&one->session));
    buffer_clear(&one->replies);
}
END_TEST

/* With a small budget. */

/* The client gets the large value and does not read it, so it keeps the only reservation. */
static void hog(struct client *client)
{
    client->is_slow = true;
    ask(client, "get big");
    ck_assert_str_eq(replies(client), "get big LARGE");
    ck_assert_uint_eq(session_reserved_bytes(&client->session), LARGE_BYTES);
}

START_TEST(a_reply_that_is_read_at_once_keeps_no_reservation)
{
    ask(one, "get big, get big, get small");
    ck_assert_str_eq(replies(one), "get big LARGE, get big LARGE, get small 1");
    ck_assert_uint_eq(front_budget(front)->reserved_bytes, 0);
}
END_TEST

START_TEST(large_gets_take_their_turns_in_order_of_asking)
{
    hog(one);
    two->is_slow = true;
    ask(two, "get big");
    ask(three, "get big");
    ask(four, "get small");
    ck_assert_str_eq(replies(two), "");
    ck_assert_str_eq(replies(four), "get small 1");

    resume(one);
    ck_assert_str_eq(replies(two), "get big LARGE");
    ck_assert_str_eq(replies(three), "");

    session_output_was_sent(&two->session);
    run();
    ck_assert_str_eq(replies(three), "get big LARGE");
}
END_TEST

START_TEST(a_deferred_get_holds_back_its_session_and_looks_again)
{
    hog(one);
    ask(two, "get big, set small 2");
    ask(three, "get small, set big shrunk");
    ck_assert_str_eq(replies(three), "get small 1, set big");
    ck_assert_str_eq(replies(two), "");

    resume(one);
    ck_assert_str_eq(replies(two), "get big shrunk, set small");
}
END_TEST

START_TEST(a_get_that_meets_a_large_value_at_the_node_is_deferred_too)
{
    hog(one);
    set_hung(true);
    ask(three, "set new LARGE");
    ask(two, "get new");
    set_hung(false);
    ck_assert_str_eq(replies(three), "set new");
    ck_assert_str_eq(replies(two), "");

    resume(one);
    ck_assert_str_eq(replies(two), "get new LARGE");
}
END_TEST

START_TEST(closing_gives_up_a_reservation_or_a_place_in_line)
{
    hog(one);
    ask(two, "get big, get big");
    ask(three, "get big");
    hang_up(two);
    ck_assert_str_eq(replies(three), "");
    hang_up(one);
    ck_assert_str_eq(replies(three), "get big LARGE");
}
END_TEST

START_TEST(an_urgent_session_does_not_wait_in_line)
{
    hog(one);
    ask(two, "get big");
    three->session.is_urgent = true;
    ask(three, "get big");
    ck_assert_str_eq(replies(three), "get big LARGE");
    ck_assert_str_eq(replies(two), "");
    resume(one);
    ck_assert_str_eq(replies(two), "get big LARGE");
}
END_TEST

START_TEST(a_reply_that_fits_the_socket_needs_no_reservation)
{
    hog(one);
    two->room = SESSION_ROOM_ENOUGH;
    ask(two, "get big");
    ck_assert_str_eq(replies(two), "get big LARGE");
    ck_assert_uint_eq(front_budget(front)->reserved_bytes, LARGE_BYTES);
}
END_TEST

START_TEST(a_client_that_is_not_reading_gets_no_reservation)
{
    one->room = SESSION_ROOM_LATER;
    ask(one, "get big");
    ck_assert_str_eq(replies(one), "");
    ck_assert_uint_eq(front_budget(front)->reserved_bytes, 0);

    one->room = SESSION_ROOM_NONE;
    resume(one);
    ck_assert_str_eq(replies(one), "get big LARGE");
}
END_TEST

/* What a connection does once it has received the value that it was admitted with. */
static void upload(struct client *client, const char *key)
{
    struct buffer memory = {0};
    struct request request = {.command = COMMAND_SET};
    char *at = buffer_reserve(&memory, strlen(key) + LARGE_BYTES);

    request.key = slice_copy(&at, slice_of_string(key));
    request.value = slice_copy(&at, (struct slice){large_value, LARGE_BYTES});
    session_submit_value(&client->session, &request, memory);
    session_value_was_parsed(&client->session);
    run();
}

START_TEST(a_large_set_keeps_its_reservation_until_it_is_answered)
{
    ck_assert(session_admit_value(&one->session, LARGE_BYTES, true));
    ck_assert(!session_admit_value(&three->session, LARGE_BYTES, false));
    ck_assert(!session_admit_value(&two->session, LARGE_BYTES, true));
    set_hung(true);
    upload(one, "new");
    ck_assert_uint_eq(two->progress_count, 0);

    set_hung(false);
    ck_assert_str_eq(replies(one), "set new");
    ck_assert_uint_eq(two->progress_count, 1);
    ck_assert(session_admit_value(&two->session, LARGE_BYTES, true));

    /* A value that is never submitted, as when it is malformed, gives its reservation back. */
    session_value_was_parsed(&two->session);
    ck_assert_uint_eq(front_budget(front)->reserved_bytes, 0);
    ask(three, "get new");
    ck_assert_str_eq(replies(three), "get new LARGE");
}
END_TEST

START_TEST(while_the_budget_is_short_only_idle_sessions_want_input)
{
    size_t charged_bytes = 0;

    set_hung(true);
    ask(one, "set a 1");
    ck_assert(session_wants_input(&one->session));
    budget_charge(front_budget(front), &charged_bytes, BUDGET_BYTES);
    ck_assert(!session_wants_input(&one->session) && session_wants_input(&two->session));

    set_hung(false);
    ck_assert_str_eq(replies(one), "set a");
    ck_assert(session_wants_input(&one->session));
    budget_charge(front_budget(front), &charged_bytes, 0);
}
END_TEST

UNIT_SUITE(session, tests)
{
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, a_get_on_an_idle_session_is_answered_within_the_call);
    tcase_add_test(tests, replies_come_in_the_order_of_the_requests);
    tcase_add_test(tests, requests_for_one_key_run_one_at_a_time);
    tcase_add_test(tests, a_run_of_one_command_overlaps_and_another_command_waits);
    tcase_add_test(tests, gets_that_wait_for_one_write_each_get_a_reply);
    tcase_add_test(tests, a_get_does_not_share_an_answer_from_before_it_arrived);
    tcase_add_test(tests, a_barrier_runs_alone);
    tcase_add_test(tests, a_barrier_waits_until_earlier_replies_have_been_delivered);
    tcase_add_test(tests, a_request_that_times_out_is_answered_only_once);
    tcase_add_test(tests, a_paused_session_delivers_nothing_and_starts_nothing);
    tcase_add_test(tests, a_pause_from_a_reply_holds_back_the_rest_of_the_batch);
    tcase_add_test(tests, closing_lets_started_requests_finish_and_drops_the_rest);
    tcase_add_test(tests, a_session_with_too_many_open_requests_wants_no_more);
    tcase_add_test(tests, a_session_that_holds_too_many_bytes_wants_no_more);
}

UNIT_SUITE(session_budget, tests)
{
    tcase_add_checked_fixture(tests, setup_small_budget, teardown);
    tcase_add_test(tests, a_reply_that_is_read_at_once_keeps_no_reservation);
    tcase_add_test(tests, large_gets_take_their_turns_in_order_of_asking);
    tcase_add_test(tests, a_deferred_get_holds_back_its_session_and_looks_again);
    tcase_add_test(tests, a_get_that_meets_a_large_value_at_the_node_is_deferred_too);
    tcase_add_test(tests, closing_gives_up_a_reservation_or_a_place_in_line);
    tcase_add_test(tests, an_urgent_session_does_not_wait_in_line);
    tcase_add_test(tests, a_reply_that_fits_the_socket_needs_no_reservation);
    tcase_add_test(tests, a_client_that_is_not_reading_gets_no_reservation);
    tcase_add_test(tests, a_large_set_keeps_its_reservation_until_it_is_answered);
    tcase_add_test(tests, while_the_budget_is_short_only_idle_sessions_want_input);
}
