#include "chain/term_history.h"

#include "unit/unit.h"

static struct term_history lineage(const struct term *terms, size_t count)
{
    struct term_history history = {0};

    for (size_t i = 0; i < count; i++)
        term_history_add(&history, 0, terms[i]);
    return history;
}

START_TEST(a_node_that_was_behind_keeps_all)
{
    struct term_history chain = lineage((struct term[]){{10, 0}, {20, 14}}, 2);
    struct term_history stale = lineage((struct term[]){{10, 0}}, 1);

    ck_assert_uint_eq(term_history_shared(&stale, 12, &chain, 25), 12);
}
END_TEST

START_TEST(a_node_that_was_ahead_keeps_what_the_chain_adopted)
{
    struct term_history chain = lineage((struct term[]){{10, 0}, {20, 12}}, 2);
    struct term_history stale = lineage((struct term[]){{10, 0}}, 1);

    ck_assert_uint_eq(term_history_shared(&stale, 14, &chain, 25), 12);
}
END_TEST

START_TEST(a_term_that_the_chain_never_had_is_not_shared)
{
    struct term_history chain = lineage((struct term[]){{10, 0}, {20, 12}}, 2);
    struct term_history stale = lineage((struct term[]){{10, 0}, {19, 13}}, 2);

    ck_assert_uint_eq(term_history_shared(&stale, 22, &chain, 25), 12);
}
END_TEST

START_TEST(a_new_generation_shares_nothing)
{
    struct term_history stale = lineage((struct term[]){{10, 0}}, 1);
    struct term_history chain = stale;

    term_history_add(&chain, 7, (struct term){20, 12});
    ck_assert_uint_eq(term_history_shared(&stale, 12, &chain, 25), 0);
}
END_TEST

START_TEST(the_oldest_terms_are_forgotten)
{
    struct term_history stale = lineage((struct term[]){{10, 0}}, 1);
    struct term_history chain = stale;

    for (uint64_t i = 1; i < TERM_HISTORY_MAX; i++)
        term_history_add(&chain, 0, (struct term){10 + 10 * i, 2 + 10 * i});
    ck_assert_uint_eq(term_history_shared(&stale, 11, &chain, 999), 11);
    term_history_add(&chain, 0, (struct term){900, 800});
    ck_assert_uint_eq(term_history_shared(&stale, 11, &chain, 999), 0);
}
END_TEST

/* Watermarks are stored, so these bytes must always decode. */
START_TEST(the_encoding_is_fixed)
{
    struct slice bytes = SLICE("\x04\x03\x02\x01"
                               "\x07\0\0\0\0\0\0\0"
                               "\x01"
                               "\x14\0\0\0\0\0\0\0"
                               "\x0c\0\0\0\0\0\0\0");
    struct watermark_value value = watermark_value_decode(bytes);
    struct buffer out = {0};

    ck_assert_uint_eq(value.flush_at, 0x01020304);
    ck_assert_uint_eq(value.history.generation, 7);
    ck_assert_uint_eq(value.history.count, 1);
    ck_assert_uint_eq(value.history.terms[0].first, 20);
    ck_assert_uint_eq(value.history.terms[0].previous, 12);
    watermark_value_encode(&out, &value);
    ck_assert(slice_equal(buffer_slice(&out), bytes));
    buffer_free(&out);

    bytes.length--;
    ck_assert_uint_eq(watermark_value_decode(bytes).flush_at, 0);
}
END_TEST

UNIT_SUITE(term_history, tests)
{
    tcase_add_test(tests, a_node_that_was_behind_keeps_all);
    tcase_add_test(tests, a_node_that_was_ahead_keeps_what_the_chain_adopted);
    tcase_add_test(tests, a_term_that_the_chain_never_had_is_not_shared);
    tcase_add_test(tests, a_new_generation_shares_nothing);
    tcase_add_test(tests, the_oldest_terms_are_forgotten);
    tcase_add_test(tests, the_encoding_is_fixed);
}
