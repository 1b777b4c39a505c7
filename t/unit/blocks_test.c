#include "base/blocks.h"

#include <string.h>

#include "unit/unit.h"

enum {
    LIMIT_BYTES = 8 * MIB,
    VALUE_BYTES = 1000 * 1000,
    VALUES_IN_LIMIT = 8,
};

static void set_up(void)
{
    blocks_set_limit(LIMIT_BYTES);
}

static void tear_down(void)
{
    static uint64_t now_ms = 1000 * (uint64_t)BLOCKS_TRIM_MS;

    blocks_set_limit(0);
    while (blocks_kept_bytes() > 0)
        blocks_trim(now_ms += BLOCKS_TRIM_MS);
}

static void use_and_free(size_t count)
{
    void *values[2 * VALUES_IN_LIMIT];

    for (size_t i = 0; i < count; i++)
        values[i] = block_grow(NULL, 0, VALUE_BYTES);
    for (size_t i = 0; i < count; i++)
        block_free(values[i]);
}

START_TEST(a_freed_block_serves_a_size_near_its_own)
{
    use_and_free(1);
    ck_assert_uint_ge(blocks_kept_bytes(), VALUE_BYTES);

    void *half = block_grow(NULL, 0, VALUE_BYTES / 2);
    ck_assert_uint_ge(blocks_kept_bytes(), VALUE_BYTES);

    void *framed = block_grow(NULL, 0, VALUE_BYTES + KIB);
    ck_assert_uint_eq(blocks_kept_bytes(), 0);
    block_free(half);
    block_free(framed);
}
END_TEST

START_TEST(small_and_huge_blocks_are_not_kept)
{
    block_free(block_grow(NULL, 0, BLOCK_LARGE_BYTES / 2));
    block_free(block_grow(NULL, 0, LIMIT_BYTES / 2));
    block_free(NULL);
    ck_assert_uint_eq(blocks_kept_bytes(), 0);
}
END_TEST

START_TEST(no_more_than_the_limit_is_kept)
{
    use_and_free(2 * (size_t)VALUES_IN_LIMIT);
    ck_assert_uint_le(blocks_kept_bytes(), LIMIT_BYTES);
    ck_assert_uint_gt(blocks_kept_bytes(), LIMIT_BYTES - 2 * VALUE_BYTES);
}
END_TEST

START_TEST(kept_blocks_give_way_to_one_that_grows)
{
    void *batch = NULL;

    use_and_free(VALUES_IN_LIMIT);
    for (size_t bytes = 3 * MIB; bytes < LIMIT_BYTES; bytes += MIB) {
        batch = block_grow(batch, 0, bytes);
        ck_assert_uint_le(bytes + blocks_kept_bytes(), LIMIT_BYTES);
        ck_assert_uint_gt(bytes + blocks_kept_bytes(), LIMIT_BYTES - 2 * VALUE_BYTES);
    }
    batch = block_grow(batch, 0, 2 * (size_t)LIMIT_BYTES);
    ck_assert_uint_eq(blocks_kept_bytes(), 0);
    block_free(batch);
}
END_TEST

START_TEST(trimming_frees_only_what_lay_unused_for_a_whole_period)
{
    use_and_free(3);
    size_t kept_bytes = blocks_kept_bytes();

    blocks_trim(BLOCKS_TRIM_MS);
    blocks_trim(2 * BLOCKS_TRIM_MS - 1);
    ck_assert_uint_eq(blocks_kept_bytes(), kept_bytes);
    use_and_free(1);
    blocks_trim(2 * (uint64_t)BLOCKS_TRIM_MS);
    ck_assert_uint_gt(blocks_kept_bytes(), 0);
    ck_assert_uint_lt(blocks_kept_bytes(), kept_bytes / 2);
    blocks_trim(3 * (uint64_t)BLOCKS_TRIM_MS);
    ck_assert_uint_eq(blocks_kept_bytes(), 0);
}
END_TEST

/* `_i` blocks are kept, so the block is resized, or moves to one that fits or to one that does not.
 */
START_TEST(contents_survive_every_kind_of_growth)
{
    static char model[4 * MIB];
    char *block = NULL;
    size_t used_bytes = 0;

    for (size_t i = 0; i < sizeof model; i++)
        model[i] = (char)(i % 251);
    use_and_free((size_t)_i);
    for (size_t bytes = 100; bytes <= sizeof model; bytes += bytes / 4) {
        block = block_grow(block, used_bytes, bytes);
        ck_assert_int_eq(memcmp(block, model, used_bytes), 0);
        memcpy(block, model, bytes);
        used_bytes = bytes;
    }
    block_free(block);
}
END_TEST

UNIT_SUITE(blocks, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, trimming_frees_only_what_lay_unused_for_a_whole_period);
    tcase_add_test(tests, a_freed_block_serves_a_size_near_its_own);
    tcase_add_test(tests, small_and_huge_blocks_are_not_kept);
    tcase_add_test(tests, no_more_than_the_limit_is_kept);
    tcase_add_test(tests, kept_blocks_give_way_to_one_that_grows);
    tcase_add_loop_test(tests, contents_survive_every_kind_of_growth, 0, VALUES_IN_LIMIT + 1);
}
