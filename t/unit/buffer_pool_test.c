#include "server/client/buffer_pool.h"

#include "base/random.h"
#include "unit/unit.h"

enum { BUFFER_POOL_MAX_BYTES = 512 * KIB };

START_TEST(a_returned_buffer_is_lent_again)
{
    struct buffer_pool pool = {.max_bytes = BUFFER_POOL_MAX_BYTES};
    struct buffer buffer = {0};
    const char *memory = buffer_pool_reserve(&pool, &buffer, 64 * KIB + 100);

    ck_assert_uint_lt(buffer.capacity, 72 * KIB);
    buffer_pool_release(&pool, &buffer);
    ck_assert_uint_gt(pool.bytes, 64 * KIB);
    ck_assert_ptr_eq(buffer_pool_reserve(&pool, &buffer, 50 * KIB), memory);
    ck_assert_uint_eq(pool.bytes, 0);
    buffer_pool_release(&pool, &buffer);
    buffer_pool_destroy(&pool);
}
END_TEST

START_TEST(a_large_buffer_is_not_kept)
{
    struct buffer_pool pool = {.max_bytes = BUFFER_POOL_MAX_BYTES};
    struct buffer buffer = {0};

    buffer_pool_reserve(&pool, &buffer, 300 * KIB);
    ck_assert_uint_eq(buffer.capacity, 300 * KIB);
    buffer_pool_release(&pool, &buffer);
    ck_assert_uint_eq(pool.bytes, 0);
    buffer_pool_destroy(&pool);
}
END_TEST

START_TEST(trimming_frees_only_what_lay_unused)
{
    struct buffer_pool pool = {.max_bytes = BUFFER_POOL_MAX_BYTES};
    struct buffer busy = {0};
    struct buffer idle = {0};

    buffer_pool_reserve(&pool, &busy, 100);
    buffer_pool_reserve(&pool, &idle, 100);
    size_t each_bytes = busy.capacity;
    buffer_pool_release(&pool, &idle);
    buffer_pool_release(&pool, &busy);
    buffer_pool_trim(&pool);
    ck_assert_uint_eq(pool.bytes, 2 * each_bytes);

    buffer_pool_reserve(&pool, &busy, 100);
    buffer_pool_release(&pool, &busy);
    buffer_pool_trim(&pool);
    ck_assert_uint_eq(pool.bytes, each_bytes);
    buffer_pool_trim(&pool);
    ck_assert_uint_eq(pool.bytes, 0);
}
END_TEST

START_TEST(buffer_pool_is_bounded)
{
    struct buffer_pool pool = {.max_bytes = BUFFER_POOL_MAX_BYTES};
    struct buffer buffers[10] = {{0}};

    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        buffer_pool_reserve(&pool, &buffers[i], BUFFER_POOL_MAX_BYTES / 8);
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        buffer_pool_release(&pool, &buffers[i]);
    ck_assert_uint_gt(pool.bytes, BUFFER_POOL_MAX_BYTES / 2);
    ck_assert_uint_le(pool.bytes, BUFFER_POOL_MAX_BYTES);
    buffer_pool_destroy(&pool);
}
END_TEST

START_TEST(contents_survive_every_kind_of_growth)
{
    static char noise[64 * KIB];
    struct random random = {1};
    struct buffer_pool pool = {.max_bytes = BUFFER_POOL_MAX_BYTES};
    struct buffer buffer = {0};
    struct buffer model = {0};

    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (char)random_next(&random);
    for (int step = 0; step < 2000; step++) {
        size_t length = (size_t)random_below(&random, sizeof noise >> random_below(&random, 12));
        struct slice bytes = {noise + sizeof noise - length, length};
        size_t consumed = (size_t)random_below(&random, buffer_length(&model) + 1);

        if (step % 7 == 0)
            buffer_append(&buffer, bytes);
        else
            buffer_pool_append(&pool, &buffer, bytes);
        buffer_append(&model, bytes);
        ck_assert(slice_equal(buffer_slice(&buffer), buffer_slice(&model)));
        buffer_consume(&buffer, consumed);
        buffer_consume(&model, consumed);
        if (step % 10 == 0) {
            buffer_pool_release(&pool, &buffer);
            buffer_clear(&model);
        }
    }
    buffer_pool_release(&pool, &buffer);
    buffer_pool_destroy(&pool);
    buffer_free(&model);
}
END_TEST

UNIT_SUITE(buffer_pool, tests)
{
    tcase_add_test(tests, a_returned_buffer_is_lent_again);
    tcase_add_test(tests, a_large_buffer_is_not_kept);
    tcase_add_test(tests, trimming_frees_only_what_lay_unused);
    tcase_add_test(tests, buffer_pool_is_bounded);
    tcase_add_test(tests, contents_survive_every_kind_of_growth);
}
