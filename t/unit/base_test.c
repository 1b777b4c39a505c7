/* The small parts of src/base: buffer, codec, coder, span, error, log and reclaim. */
#include <pthread.h>

#include "base/coder.h"
#include "base/error.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/reclaim.h"
#include "base/span.h"
#include "sim/fake_log.h"
#include "unit/unit.h"

START_TEST(a_buffer_is_a_queue_of_bytes)
{
    struct random random = {1};
    struct buffer buffer = {0};
    size_t appended = 0;
    size_t consumed = 0;
    size_t wrong = 0;

    for (int round = 0; round < 5000; round++) {
        size_t length = (size_t)random_below(&random, 300);
        char *room = buffer_reserve(&buffer, length);
        for (size_t i = 0; i < length; i++)
            room[i] = (char)(appended++ % 127);
        buffer_commit(&buffer, length);

        length = (size_t)random_below(&random, min_size(buffer_length(&buffer), 320) + 1);
        for (size_t i = 0; i < length; i++)
            wrong += buffer_slice(&buffer).bytes[i] != (char)(consumed++ % 127);
        buffer_consume(&buffer, length);
    }
    ck_assert_uint_eq(wrong, 0);
    ck_assert_uint_eq(buffer_length(&buffer), appended - consumed);
    buffer_free(&buffer);
}
END_TEST

START_TEST(a_buffer_that_never_empties_does_not_keep_growing)
{
    struct buffer buffer = {0};

    buffer_append(&buffer, SLICE("x"));
    for (int round = 0; round < 100000; round++) {
        buffer_append(&buffer, SLICE("0123456789"));
        buffer_consume(&buffer, 10);
    }
    ck_assert_uint_le(buffer.capacity, 256);
    buffer_free(&buffer);
}
END_TEST

START_TEST(printing_appends_without_a_nul)
{
    struct buffer buffer = {0};

    buffer_printf(&buffer, "%s=", "a");
    buffer_printf(&buffer, "%0300d", 7);
    ck_assert_uint_eq(buffer_length(&buffer), 302);
    ck_assert_mem_eq(buffer.memory, "a=00", 4);
    ck_assert_int_eq(buffer.memory[301], '7');
    buffer_free(&buffer);
}
END_TEST

START_TEST(numbers_are_little_endian)
{
    struct buffer buffer = {0};

    encode_u8(&buffer, 1);
    encode_u16(&buffer, 0x0302);
    encode_u32(&buffer, 0x07060504);
    encode_u64(&buffer, 0xff0e0d0c0b0a0908);
    encode_slice(&buffer, SLICE("hi"));
    ck_assert(slice_equal(buffer_slice(&buffer),
                          SLICE("\1\2\3\4\5\6\7\10\11\12\13\14\15\16\377\2\0\0\0hi")));

    struct decoder decoder = {.rest = buffer_slice(&buffer)};
    ck_assert_uint_eq(decode_u8(&decoder), 1);
    ck_assert_uint_eq(decode_u16(&decoder), 0x0302);
    ck_assert_uint_eq(decode_u32(&decoder), 0x07060504);
    ck_assert_uint_eq(decode_u64(&decoder), 0xff0e0d0c0b0a0908);
    ck_assert(slice_equal(decode_slice(&decoder), SLICE("hi")));
    ck_assert(!decoder.failed && !decoder_has_more(&decoder));
    buffer_free(&buffer);
}
END_TEST

struct sample {
    bool first, second, third;
    uint8_t kind;
    size_t count;
    char text[4];
};

static void code_sample(struct coder *coder, struct sample *sample)
{
    CODE_FLAGS(coder, &sample->first, &sample->second, &sample->third);
    code_small(coder, &sample->kind, 2);
    code_count(coder, sizeof(uint16_t), &sample->count, 0x0102);
    CODE_TEXT(coder, sample->text);
}

START_TEST(a_coder_reads_what_it_wrote)
{
    /* It is in read-only memory, so an encoder that wrote to it would crash. */
    static const struct sample sent = {false, true, true, 2, 0x0102, "abc"};
    struct sample got = {.first = true};
    struct buffer bytes = {0};

    code_sample(ENCODER(&bytes), (struct sample *)&sent);
    ck_assert(slice_equal(buffer_slice(&bytes), SLICE("\6\2\2\1\3\0abc")));

    struct decoder decoder = {.rest = buffer_slice(&bytes)};
    code_sample(DECODER(&decoder), &got);
    ck_assert(!decoder.failed && !decoder_has_more(&decoder));
    ck_assert(!got.first && got.second && got.third && got.kind == 2 && got.count == 0x0102);
    ck_assert_str_eq(got.text, "abc");
    buffer_free(&bytes);
}
END_TEST

static const struct slice BAD_SAMPLES[] = {
    {"\6\3\2\1\3\0abc", 9},   /* the kind is too high */
    {"\6\2\3\1\3\0abc", 9},   /* the count is */
    {"\6\2\2\1\4\0abcd", 10}, /* the text is too long */
    {"\6\2\2\1\3\0a\0c", 9},  /* it has a NUL */
    {"\6\2\2\1\3\0ab", 8},    /* it is cut short */
};

START_TEST(a_coder_refuses_what_does_not_fit)
{
    struct decoder decoder = {.rest = BAD_SAMPLES[_i]};
    struct sample got;

    code_sample(DECODER(&decoder), &got);
    ck_assert(decoder.failed && got.kind <= 2 && got.count <= 0x0102);
    ck_assert_uint_lt(strlen(got.text), sizeof got.text);
}
END_TEST

START_TEST(a_decoder_that_runs_out_stays_failed)
{
    struct decoder number = {.rest = SLICE("\1\2\3")};
    struct decoder slice = {.rest = SLICE("\377\377\377\377short")};

    ck_assert_uint_eq(decode_u32(&number), 0);
    ck_assert_uint_eq(decode_u8(&number), 0);
    ck_assert_uint_eq(decode_bytes(&number, 0).length, 0);
    ck_assert(number.failed);
    ck_assert_uint_eq(decode_slice(&slice).length, 0);
    ck_assert(slice.failed);
}
END_TEST

START_TEST(spans_halve_and_rejoin)
{
    struct span whole = {0};
    struct span lower = span_half(whole, false);
    struct span last = span_half(span_half(whole, true), true);

    ck_assert_uint_eq(span_last(whole), UINT64_MAX);
    ck_assert_uint_eq(span_last(lower), INT64_MAX);
    ck_assert_uint_eq(last.first, 0xc000000000000000);
    ck_assert(span_equal(span_parent(span_parent(last)), whole));
    ck_assert(span_covers(whole, last) && !span_covers(last, whole));
    ck_assert(span_overlaps(last, whole) && !span_overlaps(last, lower));
}
END_TEST

START_TEST(only_a_true_span_decodes)
{
    struct decoder good = {.rest = SLICE("\0\300\2")};
    struct decoder stray_bits = {.rest = SLICE("\0\300\1")};
    struct decoder too_deep = {.rest = SLICE("\0\0\100")};

    ck_assert(span_equal(decode_span(&good), (struct span){0xc000000000000000, 2}));
    (void)decode_span(&stray_bits);
    (void)decode_span(&too_deep);
    ck_assert(!good.failed && stray_bits.failed && too_deep.failed);
}
END_TEST

START_TEST(an_error_gains_context_in_front)
{
    struct error error;

    ck_assert(!error_set(&error, "%d bytes short", 3));
    ck_assert(!error_wrap(&error, "cannot read %s", "map"));
    ck_assert_str_eq(error.text, "cannot read map: 3 bytes short");
    error_wrap(&error, "%1000s", "long");
    ck_assert_uint_eq(strlen(error.text), sizeof error.text - 1);
}
END_TEST

START_TEST(a_log_line_cannot_be_forged)
{
    struct fake_log fake;
    char controls[2000] = {0};

    fake_log_init(&fake);
    log_notice(&fake.log, "key %s", "a\nfawnd: \033[2J\177");
    ck_assert_str_eq(fake.text, "key a\\x0afawnd: \\x1b[2J\\x7f\n");

    fake_log_init(&fake);
    memset(controls, '\n', sizeof controls - 1);
    log_error(&fake.log, "%s", controls);
    ck_assert_ptr_eq(strchr(fake.text, '\n'), fake.text + fake.length - 1);
}
END_TEST

START_TEST(verbosity_adds_one_level_at_a_time)
{
    static const char *const expected[] = {"w\nn\n", "w\nn\ni\n", "w\nn\ni\nd\n"};
    struct fake_log fake;

    fake_log_init(&fake);
    fake.log.verbosity = _i;
    log_warning(&fake.log, "w");
    log_notice(&fake.log, "n");
    log_info(&fake.log, "i");
    log_debug(&fake.log, "d");
    ck_assert_str_eq(fake.text, expected[_i]);
}
END_TEST

static void count_destruction(void *object)
{
    ++*(int *)object;
}

START_TEST(only_readers_that_came_first_hold_an_object)
{
    struct reclaim reclaim;
    struct reclaim_reader early;
    struct reclaim_reader late;
    int destroyed = 0;

    reclaim_init(&reclaim);
    reclaim_add_reader(&reclaim, &early);
    reclaim_add_reader(&reclaim, &late);
    reclaim_enter(&reclaim, &early);
    reclaim_retire(&reclaim, &destroyed, count_destruction);
    reclaim_enter(&reclaim, &late);
    ck_assert(reclaim_collect(&reclaim));
    ck_assert_int_eq(destroyed, 0);

    reclaim_leave(&early);
    ck_assert(!reclaim_collect(&reclaim));
    ck_assert_int_eq(destroyed, 1);
}
END_TEST

struct race {
    struct reclaim reclaim;
    struct reclaim_reader reader;
    _Atomic(int *) published;
    atomic_int reads;
    atomic_bool over;
    bool saw_destroyed;
};

static void poison(void *object)
{
    *(volatile int *)object = 1;
    free(object);
}

static void *keep_reading(void *argument)
{
    struct race *race = argument;

    while (!race->over) {
        reclaim_enter(&race->reclaim, &race->reader);
        race->saw_destroyed |= *race->published != 0;
        reclaim_leave(&race->reader);
        race->reads++;
    }
    return NULL;
}

START_TEST(a_reading_thread_never_meets_a_destroyed_object)
{
    struct race race = {.published = memory_zeroed(1, sizeof(int))};
    pthread_t thread;

    reclaim_init(&race.reclaim);
    reclaim_add_reader(&race.reclaim, &race.reader);
    ck_assert_int_eq(pthread_create(&thread, NULL, keep_reading, &race), 0);
    for (int writes = 0; writes < 50000 || race.reads < 50000; writes++) {
        int *fresh = memory_zeroed(1, sizeof *fresh);
        reclaim_retire(&race.reclaim, atomic_exchange(&race.published, fresh), poison);
        (void)reclaim_collect(&race.reclaim);
    }
    race.over = true;
    pthread_join(thread, NULL);
    ck_assert(!race.saw_destroyed);
    ck_assert(!reclaim_collect(&race.reclaim));
    free(race.published);
}
END_TEST

UNIT_SUITE(base, tests)
{
    tcase_add_test(tests, a_buffer_is_a_queue_of_bytes);
    tcase_add_test(tests, a_buffer_that_never_empties_does_not_keep_growing);
    tcase_add_test(tests, printing_appends_without_a_nul);
    tcase_add_test(tests, numbers_are_little_endian);
    tcase_add_test(tests, a_decoder_that_runs_out_stays_failed);
    tcase_add_test(tests, a_coder_reads_what_it_wrote);
    tcase_add_loop_test(tests, a_coder_refuses_what_does_not_fit, 0, COUNT_OF(BAD_SAMPLES));
    tcase_add_test(tests, spans_halve_and_rejoin);
    tcase_add_test(tests, only_a_true_span_decodes);
    tcase_add_test(tests, an_error_gains_context_in_front);
    tcase_add_test(tests, a_log_line_cannot_be_forged);
    tcase_add_loop_test(tests, verbosity_adds_one_level_at_a_time, 0, 3);
    tcase_add_test(tests, only_readers_that_came_first_hold_an_object);
    tcase_add_test(tests, a_reading_thread_never_meets_a_destroyed_object);
}
