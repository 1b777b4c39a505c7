#include "server/client/buffer_pool.h"

#include "base/random.h"
#include "unit/unit.h"

enum { SPARES_MAX_BYTES = 512 * KIB };

START_TEST(a_returned_buffer_is_lent_again)
{
    struct spares spares = {.max_bytes = SPARES_MAX_BYTES};
    struct buffer buffer = {0};
    const char *memory = spares_reserve(&spares, &buffer, 64 * KIB + 100);

    ck_assert_uint_lt(buffer.capacity, 72 * KIB);
    spares_release(&spares, &buffer);
    ck_assert_uint_gt(spares.bytes, 64 * KIB);
    ck_assert_ptr_eq(spares_reserve(&spares, &buffer, 50 * KIB), memory);
    ck_assert_uint_eq(spares.bytes, 0);
    spares_release(&spares, &buffer);
    spares_destroy(&spares);
}
END_TEST

START_TEST(a_large_buffer_is_not_kept)
{
    struct spares spares = {.max_bytes = SPARES_MAX_BYTES};
    struct buffer buffer = {0};

    spares_reserve(&spares, &buffer, 300 * KIB);
    ck_assert_uint_eq(buffer.capacity, 300 * KIB);
    spares_release(&spares, &buffer);
    ck_assert_uint_eq(spares.bytes, 0);
    spares_destroy(&spares);
}
END_TEST

START_TEST(trimming_frees_only_what_lay_unused)
{
    struct spares spares = {.max_bytes = SPARES_MAX_BYTES};
    struct buffer busy = {0};
    struct buffer idle = {0};

    spares_reserve(&spares, &busy, 100);
    spares_reserve(&spares, &idle, 100);
    size_t each_bytes = busy.capacity;
    spares_release(&spares, &idle);
    spares_release(&spares, &busy);
    spares_trim(&spares);
    ck_assert_uint_eq(spares.bytes, 2 * each_bytes);

    spares_reserve(&spares, &busy, 100);
    spares_release(&spares, &busy);
    spares_trim(&spares);
    ck_assert_uint_eq(spares.bytes, each_bytes);
    spares_trim(&spares);
    ck_assert_uint_eq(spares.bytes, 0);
}
END_TEST

START_TEST(spares_are_bounded)
{
    struct spares spares = {.max_bytes = SPARES_MAX_BYTES};
    struct buffer buffers[10] = {{0}};

    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        spares_reserve(&spares, &buffers[i], SPARES_MAX_BYTES / 8);
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        spares_release(&spares, &buffers[i]);
    ck_assert_uint_gt(spares.bytes, SPARES_MAX_BYTES / 2);
    ck_assert_uint_le(spares.bytes, SPARES_MAX_BYTES);
    spares_destroy(&spares);
}
END_TEST

START_TEST(contents_survive_every_kind_of_growth)
{
    static char noise[64 * KIB];
    struct random random = {1};
    struct spares spares = {.max_bytes = SPARES_MAX_BYTES};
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
            spares_append(&spares, &buffer, bytes);
        buffer_append(&model, bytes);
        ck_assert(slice_equal(buffer_slice(&buffer), buffer_slice(&model)));
        buffer_consume(&buffer, consumed);
        buffer_consume(&model, consumed);
        if (step % 10 == 0) {
            spares_release(&spares, &buffer);
            buffer_clear(&model);
        }
    }
    spares_release(&spares, &buffer);
    spares_destroy(&spares);
    buffer_free(&model);
}
END_TEST

UNIT_SUITE(spares, tests)
{
    tcase_add_test(tests, a_returned_buffer_is_lent_again);
    tcase_add_test(tests, a_large_buffer_is_not_kept);
    tcase_add_test(tests, trimming_frees_only_what_lay_unused);
    tcase_add_test(tests, spares_are_bounded);
    tcase_add_test(tests, contents_survive_every_kind_of_growth);
}
