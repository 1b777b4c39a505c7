/* The simulator's checker. Most tests build a history that it accepts, then spoil one detail. */
#include "sim/checker.h"
#include "unit/unit.h"

static struct history history;

static void set_up(void)
{
    history = (struct history){.value_max_bytes = 100};
}

static void tear_down(void)
{
    history_free(&history);
}

static bool accepted(void)
{
    struct buffer explanation = {0};
    bool result = checker_accepts(&history, &explanation);

    ck_assert(result == (buffer_length(&explanation) == 0));
    buffer_free(&explanation);
    return result;
}

/* Times are in seconds. A history this short never moves its operations. */
static struct operation *add(uint64_t from, uint64_t to, enum command command, enum status status)
{
    size_t position =
        history_add(&history, &(struct operation){.key = command == COMMAND_FLUSH ? EVERY_KEY : 0,
                                                  .started_us = from * SECOND_US,
                                                  .answered_us = to * SECOND_US,
                                                  .request.command = (uint8_t)command,
                                                  .reply = {.status = (uint8_t)status,
                                                            .ttl_seconds = REPLY_NEVER_EXPIRES}});

    return &history.operations[position];
}

static struct operation *store(uint64_t from, uint64_t to, enum command command, const char *value,
                               uint64_t cas)
{
    struct operation *operation = add(from, to, command, cas == 0 ? STATUS_TIMED_OUT : STATUS_OK);

    operation->value = digest_of(slice_of_string(value));
    operation->reply.value_bytes = operation->value.length;
    operation->reply.cas = cas;
    return operation;
}

/* A CAS of 0 makes it time out. */
static struct operation *set(uint64_t from, uint64_t to, const char *value, uint64_t cas)
{
    return store(from, to, COMMAND_SET, value, cas);
}

static struct operation *hit(uint64_t from, uint64_t to, const char *value, uint64_t cas)
{
    struct operation *operation = add(from, to, COMMAND_GET, STATUS_OK);

    operation->reply_value = digest_of(slice_of_string(value));
    operation->reply.value_bytes = operation->reply_value.length;
    operation->reply.cas = cas;
    return operation;
}

static struct operation *miss(uint64_t from, uint64_t to)
{
    return add(from, to, COMMAND_GET, STATUS_NOT_FOUND);
}

static void lose(uint64_t from_us, uint64_t to_us, enum operation_kind kind)
{
    (void)history_add(
        &history, &(struct operation){
                      .kind = kind, .key = EVERY_KEY, .started_us = from_us, .answered_us = to_us});
}

START_TEST(a_read_may_be_old_only_while_the_write_is_open)
{
    set(1, 2, "a", 1);
    set(3, 8, "b", 2);
    hit(4, 5, "a", 1);
    ck_assert(accepted());
    hit(9, 10, "a", 1);
    ck_assert(!accepted());
}
END_TEST

START_TEST(reads_do_not_go_back)
{
    set(1, 2, "a", 1);
    set(3, 20, "b", 2);
    hit(4, 7, "b", 2);
    struct operation *late = hit(6, 9, "a", 1);
    ck_assert(accepted());
    late->started_us = 8 * SECOND_US;
    ck_assert(!accepted());
}
END_TEST

START_TEST(every_part_of_a_reply_counts)
{
    set(1, 2, "a", 1);
    struct operation *read = hit(3, 4, "a", 1);
    ck_assert(accepted());
    read->reply_value = digest_of(_i == 0 ? SLICE("b") : SLICE("a"));
    read->reply.cas += _i == 1;
    read->reply.flags += _i == 2;
    read->reply.value_bytes += _i == 3;
    read->reply.ttl_seconds -= _i == 4;
    read->reply.marks = _i == 5 ? ITEM_STALE : 0;
    read->reply.facts = _i == 6 ? REPLY_WON : 0;
    ck_assert(!accepted());
}
END_TEST

START_TEST(a_write_in_doubt_happens_late_or_never_but_once)
{
    set(1, 2, "a", 1);
    store(3, 4, COMMAND_APPEND, "b", 0);
    hit(5, 6, "a", 1);
    ck_assert(accepted());
    hit(7, 8, "ab", 2);
    ck_assert(accepted());
    hit(9, 10, "abb", 3);
    ck_assert(!accepted());
}
END_TEST

START_TEST(a_write_in_doubt_does_not_happen_early)
{
    hit(1, 2, "a", 1);
    set(3, 4, "a", 0);
    ck_assert(!accepted());
}
END_TEST

START_TEST(an_increment_counts_once)
{
    set(1, 2, "5", 1);
    struct operation *increment = add(3, 4, COMMAND_INCREMENT, STATUS_OK);
    increment->request.delta = 2;
    increment->reply.cas = 2;
    increment->reply.value_bytes = 1;
    increment->reply.number = 7;
    ck_assert(accepted());
    increment->reply.number = 9;
    ck_assert(!accepted());
}
END_TEST

START_TEST(only_one_of_two_adds_wins)
{
    store(1, 4, COMMAND_ADD, "a", 1);
    struct operation *second = store(2, 3, COMMAND_ADD, "b", 2);
    ck_assert(!accepted());
    second->reply = (struct reply){.status = STATUS_NOT_STORED};
    ck_assert(accepted());
}
END_TEST

START_TEST(only_one_of_two_swaps_wins)
{
    set(1, 2, "a", 1);
    for (uint64_t cas = 2; cas <= 3; cas++) {
        struct operation *swap = set(3, 4, "b", cas);
        swap->request.options = REQUEST_COMPARE;
        swap->request.cas = 1;
        ck_assert(accepted() == (cas == 2));
    }
}
END_TEST

START_TEST(a_miss_needs_eviction_and_what_was_evicted_stays_away)
{
    set(1, 2, "a", 1);
    miss(3, 4);
    ck_assert(!accepted());
    history.evicts = true;
    ck_assert(accepted());
    hit(5, 6, "a", 1);
    ck_assert(!accepted());
}
END_TEST

START_TEST(what_was_deleted_or_flushed_stays_away)
{
    set(1, 2, "a", 1);
    add(3, 4, _i == 0 ? COMMAND_DELETE : COMMAND_FLUSH, STATUS_OK);
    miss(5, 6);
    ck_assert(accepted());
    hit(7, 8, "a", 1);
    ck_assert(!accepted());
}
END_TEST

START_TEST(a_delayed_flush_strikes_on_time)
{
    add(1, 1, COMMAND_FLUSH, STATUS_OK)->request.ttl = 10;
    set(2, 3, "a", 1);
    if (_i == 0)
        miss(8, 9);
    else
        hit(12, 13, "a", 1);
    ck_assert(!accepted());
    history.skew_us = SECOND_US;
    ck_assert(accepted());
}
END_TEST

START_TEST(a_replaced_flush_does_not_strike_late)
{
    add(1, 1, COMMAND_FLUSH, STATUS_OK)->request.ttl = 10;
    add(2, 2, COMMAND_FLUSH, STATUS_OK);
    set(3, 4, "a", 1);
    hit(20, 21, "a", 1);
    ck_assert(accepted());
    miss(22, 23);
    ck_assert(!accepted());
}
END_TEST

START_TEST(an_item_expires_as_exactly_as_the_clocks_agree)
{
    struct operation *write = set(10, 10, "a", 1);

    write->request.ttl = write->reply.ttl_seconds = 5;
    if (_i == 0)
        miss(14, 14);
    else
        hit(15, 15, "a", 1)->reply.ttl_seconds = 1;
    ck_assert(!accepted());
    history.skew_us = SECOND_US;
    ck_assert(accepted());
}
END_TEST

START_TEST(a_session_keeps_its_order_on_a_key)
{
    struct operation *write = set(1, 2, "a", 1);
    struct operation *read = miss(1, 2);

    write->session = 1;
    read->session = 2;
    ck_assert(accepted());
    read->session = 1;
    ck_assert(!accepted());
}
END_TEST

START_TEST(a_cas_is_never_reused)
{
    set(1, 2, "a", 7);
    if (_i == 2)
        lose(2 * SECOND_US, NEVER_US, OPERATION_WIPE);
    struct operation *second = set(3, 4, "b", 8);
    second->key = _i == 1;
    ck_assert(accepted());
    second->reply.cas = 7;
    ck_assert(!accepted());
}
END_TEST

START_TEST(a_power_cut_loses_only_what_is_recent)
{
    set(1, 2, "a", 1);
    set(3, 4, "b", 2);
    set(7, 8, "c", 3);
    lose(6 * SECOND_US, 9 * SECOND_US, OPERATION_SYNC);
    lose(9 * SECOND_US + 1, 9 * SECOND_US + 1, OPERATION_ROLLBACK);
    hit(10, 11, (const char *[]){"a", "b", "c"}[_i], (uint64_t)_i + 1);
    ck_assert(accepted() == (_i > 0));
}
END_TEST

START_TEST(a_wipe_leaves_nothing_older)
{
    set(1, 2, "a", 1);
    set(3, 4, "b", 2);
    lose(5 * SECOND_US, NEVER_US, OPERATION_WIPE);
    if (_i == 0)
        miss(6, 7);
    else
        hit(6, 7, "a", 1);
    ck_assert(accepted() == (_i == 0));
}
END_TEST

START_TEST(only_a_store_that_may_refuse_runs_out_of_memory)
{
    set(1, 2, "a", 0)->reply.status = STATUS_NO_MEMORY;
    ck_assert(!accepted());
    history.refuses = true;
    ck_assert(accepted());
    hit(3, 4, "a", 1);
    ck_assert(!accepted());
}
END_TEST

UNIT_SUITE(checker, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_read_may_be_old_only_while_the_write_is_open);
    tcase_add_test(tests, reads_do_not_go_back);
    tcase_add_loop_test(tests, every_part_of_a_reply_counts, 0, 7);
    tcase_add_test(tests, a_write_in_doubt_happens_late_or_never_but_once);
    tcase_add_test(tests, a_write_in_doubt_does_not_happen_early);
    tcase_add_test(tests, an_increment_counts_once);
    tcase_add_test(tests, only_one_of_two_adds_wins);
    tcase_add_test(tests, only_one_of_two_swaps_wins);
    tcase_add_test(tests, a_miss_needs_eviction_and_what_was_evicted_stays_away);
    tcase_add_loop_test(tests, what_was_deleted_or_flushed_stays_away, 0, 2);
    tcase_add_loop_test(tests, a_delayed_flush_strikes_on_time, 0, 2);
    tcase_add_test(tests, a_replaced_flush_does_not_strike_late);
    tcase_add_loop_test(tests, an_item_expires_as_exactly_as_the_clocks_agree, 0, 2);
    tcase_add_test(tests, a_session_keeps_its_order_on_a_key);
    tcase_add_loop_test(tests, a_cas_is_never_reused, 0, 3);
    tcase_add_loop_test(tests, a_power_cut_loses_only_what_is_recent, 0, 3);
    tcase_add_loop_test(tests, a_wipe_leaves_nothing_older, 0, 2);
    tcase_add_test(tests, only_a_store_that_may_refuse_runs_out_of_memory);
}
