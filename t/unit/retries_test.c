#include "chain/retries.h"

#include "unit/unit.h"

enum { FRONT = 77, CHAIN = 5, PROCESS = 900, SENT_AT = 1000 };

static struct retries table;
static struct retry_answer found;

static void set_up(void)
{
    table = (struct retries){.since_version = CHAIN, .heads = {PROCESS}};
}

static void tear_down(void)
{
    retries_free(&table);
}

static struct origin first_attempt(uint64_t number, uint64_t lowest_open)
{
    return (struct origin){FRONT, number, lowest_open, SENT_AT, 0, 0};
}

static struct origin retry(uint64_t number)
{
    return (struct origin){FRONT, number, 1, SENT_AT, CHAIN, PROCESS};
}

static void apply(struct origin origin, uint64_t version)
{
    retries_add(&table, &origin, &(struct retry_answer){version, SLICE("reply")});
}

static enum retry_verdict verdict(struct origin origin)
{
    return retries_find(&table, &origin, NULL, &found);
}

START_TEST(a_retry_gets_the_first_answer)
{
    apply(first_attempt(1, 1), 100);
    apply(first_attempt(3, 1), 101);
    ck_assert_int_eq(verdict(retry(3)), RETRY_ANSWERED);
    ck_assert_uint_eq(found.version, 101);
    ck_assert(slice_equal(found.reply, SLICE("reply")));
    ck_assert_int_eq(verdict(retry(2)), RETRY_NEW);
}
END_TEST

START_TEST(a_first_attempt_that_was_overtaken_is_not_applied)
{
    apply(retry(4), 100);
    ck_assert_int_eq(verdict(first_attempt(4, 1)), RETRY_ANSWERED);
    apply(first_attempt(6, 5), 101);
    ck_assert_int_eq(verdict(first_attempt(4, 1)), RETRY_UNKNOWN);
}
END_TEST

START_TEST(a_write_that_timed_out_cannot_follow_a_later_refusal)
{
    struct origin refused = first_attempt(2, 2);

    retries_close_earlier(&table, &refused);
    ck_assert_int_eq(verdict(first_attempt(1, 1)), RETRY_UNKNOWN);
}
END_TEST

START_TEST(only_open_writes_are_kept)
{
    struct buffer encoded = {0};

    for (uint64_t number = 1; number <= 10000; number++)
        apply(first_attempt(number, number), number);
    retries_encode(&encoded, &table, UINT64_MAX);
    ck_assert_uint_lt(buffer_length(&encoded), 200);
    buffer_free(&encoded);
}
END_TEST

START_TEST(a_write_from_before_the_table_is_unknown)
{
    struct origin origin = retry(1);

    origin.first_process = PROCESS + 1;
    ck_assert_int_eq(verdict(origin), RETRY_UNKNOWN);
    retries_add_head(&table, PROCESS + 1);
    ck_assert_int_eq(verdict(origin), RETRY_NEW);
    ck_assert_int_eq(verdict(retry(1)), RETRY_NEW);
    origin.first_process = PROCESS + 2;
    origin.first_version = CHAIN + 1;
    ck_assert_int_eq(verdict(origin), RETRY_NEW);
    origin = retry(1);
    origin.first_version = CHAIN - 1;
    ck_assert_int_eq(verdict(origin), RETRY_UNKNOWN);
}
END_TEST

START_TEST(a_retry_from_a_forgotten_front_is_unknown)
{
    apply(first_attempt(1, 1), 100);
    for (int second = 0; second < 3600; second++)
        retries_age(&table);
    ck_assert_uint_eq(table.front_count, 0);
    ck_assert_int_eq(verdict(retry(1)), RETRY_UNKNOWN);

    struct origin later = retry(2);
    later.sent_at += 3600;
    ck_assert_int_eq(verdict(later), RETRY_NEW);
}
END_TEST

START_TEST(answers_above_the_adopted_log_do_not_travel)
{
    struct buffer encoded = {0};

    apply(first_attempt(1, 1), 100);
    apply(first_attempt(2, 1), 101);
    retries_encode(&encoded, &table, 100);
    retries_free(&table);
    retries_decode(&(struct decoder){.rest = buffer_slice(&encoded)}, &table);
    buffer_free(&encoded);
    ck_assert_int_eq(verdict(retry(1)), RETRY_ANSWERED);
    ck_assert_int_eq(verdict(retry(2)), RETRY_NEW);
}
END_TEST

START_TEST(a_merged_table_is_complete_only_where_both_were)
{
    struct retries younger = {.since_version = CHAIN + 1, .heads = {PROCESS}};

    apply(first_attempt(1, 1), 100);
    retries_include(&table, &younger);
    ck_assert_int_eq(verdict(retry(1)), RETRY_ANSWERED);
    ck_assert_int_eq(verdict(retry(2)), RETRY_UNKNOWN);
}
END_TEST

/* Were each looked for by a scan, this would outlast the test's timeout. */
START_TEST(a_flood_of_retries_is_answered_without_a_scan)
{
    enum { WRITES = 400000 };
    size_t wrong = 0;

    for (uint64_t number = 1; number <= WRITES; number += 2)
        apply(first_attempt(number, 1), number);
    for (uint64_t number = WRITES; number > 0; number--) {
        if (number % 2 == 0) {
            wrong += verdict(retry(number)) != RETRY_NEW;
            apply(retry(number), number);
        }
        wrong += verdict(retry(number)) != RETRY_ANSWERED || found.version != number;
    }
    ck_assert_uint_eq(wrong, 0);
}
END_TEST

START_TEST(answers_are_found_while_older_ones_go)
{
    for (uint64_t number = 10; number < 500; number++) {
        apply(first_attempt(number, number - 5), number);
        if (number % 100 == 0)
            retries_age(&table);
        if (number < 15 || number % 50 > 40)
            continue;
        ck_assert_int_eq(verdict(retry(number - 6)), RETRY_UNKNOWN);
        ck_assert_int_eq(verdict(retry(number + 1)), RETRY_NEW);
        ck_assert_int_eq(verdict(retry(number - 5)), RETRY_ANSWERED);
        ck_assert_uint_eq(found.version, number - 5);
        ck_assert_uint_eq(retries_bytes(&table), 6 * (20 + strlen("reply")));
    }
}
END_TEST

UNIT_SUITE(retries, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_retry_gets_the_first_answer);
    tcase_add_test(tests, a_first_attempt_that_was_overtaken_is_not_applied);
    tcase_add_test(tests, a_write_that_timed_out_cannot_follow_a_later_refusal);
    tcase_add_test(tests, a_flood_of_retries_is_answered_without_a_scan);
    tcase_add_test(tests, answers_are_found_while_older_ones_go);
    tcase_add_test(tests, only_open_writes_are_kept);
    tcase_add_test(tests, a_write_from_before_the_table_is_unknown);
    tcase_add_test(tests, a_retry_from_a_forgotten_front_is_unknown);
    tcase_add_test(tests, answers_above_the_adopted_log_do_not_travel);
    tcase_add_test(tests, a_merged_table_is_complete_only_where_both_were);
}
