#include "chain/term_history.h"

#include "unit/unit.h"

static struct note lineage(const struct term *terms, size_t count)
{
    struct note note = {0};

    for (size_t i = 0; i < count; i++)
        note_add_term(&note, 0, terms[i]);
    return note;
}

START_TEST(a_node_that_was_behind_keeps_all)
{
    struct note chain = lineage((struct term[]){{10, 0}, {20, 14}}, 2);
    struct note stale = lineage((struct term[]){{10, 0}}, 1);

    ck_assert_uint_eq(note_shared_version(&stale, 12, &chain, 25), 12);
}
END_TEST

START_TEST(a_node_that_was_ahead_keeps_what_the_chain_adopted)
{
    struct note chain = lineage((struct term[]){{10, 0}, {20, 12}}, 2);
    struct note stale = lineage((struct term[]){{10, 0}}, 1);

    ck_assert_uint_eq(note_shared_version(&stale, 14, &chain, 25), 12);
}
END_TEST

START_TEST(a_term_that_the_chain_never_had_is_not_shared)
{
    struct note chain = lineage((struct term[]){{10, 0}, {20, 12}}, 2);
    struct note stale = lineage((struct term[]){{10, 0}, {19, 13}}, 2);

    ck_assert_uint_eq(note_shared_version(&stale, 22, &chain, 25), 12);
}
END_TEST

START_TEST(a_new_generation_shares_nothing)
{
    struct note stale = lineage((struct term[]){{10, 0}}, 1);
    struct note chain = stale;

    note_add_term(&chain, 7, (struct term){20, 12});
    ck_assert_uint_eq(note_shared_version(&stale, 12, &chain, 25), 0);
}
END_TEST

START_TEST(the_oldest_terms_are_forgotten)
{
    struct note stale = lineage((struct term[]){{10, 0}}, 1);
    struct note chain = stale;

    for (uint64_t i = 1; i < NOTE_TERMS_MAX; i++)
        note_add_term(&chain, 0, (struct term){10 + 10 * i, 2 + 10 * i});
    ck_assert_uint_eq(note_shared_version(&stale, 11, &chain, 999), 11);
    note_add_term(&chain, 0, (struct term){900, 800});
    ck_assert_uint_eq(note_shared_version(&stale, 11, &chain, 999), 0);
}
END_TEST

/* Notes are stored, so these bytes must always decode. */
START_TEST(the_encoding_is_fixed)
{
    struct slice bytes = SLICE("\x04\x03\x02\x01"
                               "\x07\0\0\0\0\0\0\0"
                               "\x01"
                               "\x14\0\0\0\0\0\0\0"
                               "\x0c\0\0\0\0\0\0\0");
    struct note note = note_decode(bytes);
    struct buffer out = {0};

    ck_assert_uint_eq(note.flush_at, 0x01020304);
    ck_assert_uint_eq(note.generation, 7);
    ck_assert_uint_eq(note.term_count, 1);
    ck_assert_uint_eq(note.terms[0].first, 20);
    ck_assert_uint_eq(note.terms[0].previous, 12);
    note_encode(&out, &note);
    ck_assert(slice_equal(buffer_slice(&out), bytes));
    buffer_free(&out);

    bytes.length--;
    ck_assert_uint_eq(note_decode(bytes).flush_at, 0);
}
END_TEST

UNIT_SUITE(note, tests)
{
    tcase_add_test(tests, a_node_that_was_behind_keeps_all);
    tcase_add_test(tests, a_node_that_was_ahead_keeps_what_the_chain_adopted);
    tcase_add_test(tests, a_term_that_the_chain_never_had_is_not_shared);
    tcase_add_test(tests, a_new_generation_shares_nothing);
    tcase_add_test(tests, the_oldest_terms_are_forgotten);
    tcase_add_test(tests, the_encoding_is_fixed);
}
