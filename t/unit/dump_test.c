#include "base/codec.h"
#include "base/hash.h"
#include "cli/dump/dump_format.h"
#include "unit/unit.h"

enum { NOW = 1700000000, ITEMS = 3, HEADER_BYTES = 20 };

static struct buffer dump;
static uint64_t starts[ITEMS + 1]; /* of each item, and of the trailer */
static struct dump_parser parser;
static struct item item; /* the last one read */
static struct error error;

static void make_dump(void)
{
    struct dump_encoder encoder = {0};

    dump_encode_header(&encoder, &dump, NOW);
    for (size_t i = 0; i < ITEMS; i++) {
        starts[i] = encoder.offset;
        dump_encode_item(&encoder, &dump,
                         &(struct item){.key = {&"abc"[i], 1}, .value = SLICE("value")});
    }
    starts[ITEMS] = encoder.offset;
    dump_encode_trailer(&encoder, &dump);
}

static void free_dump(void)
{
    buffer_free(&dump);
}

static enum dump_step read_all(struct slice input)
{
    enum dump_step step;

    parser = (struct dump_parser){.now = NOW};
    do
        step = dump_parse(&parser, &input, true, &item, &error);
    while (step == DUMP_ITEM || step == DUMP_SKIPPED);
    return step;
}

/* It yields every item before the one that holds this offset, and names where that one starts. */
static void expect_stop_at(struct slice input, size_t offset)
{
    size_t items = 0;

    while (items < ITEMS && starts[items + 1] <= offset)
        items++;
    ck_assert_int_eq(read_all(input), DUMP_BAD);
    ck_assert_uint_eq(parser.items, items);
    ck_assert_uint_eq(parser.offset, offset < HEADER_BYTES ? 0 : starts[items]);
}

START_TEST(every_cut_is_noticed)
{
    ck_assert_int_eq(read_all(buffer_slice(&dump)), DUMP_END);
    ck_assert_uint_eq(parser.items, ITEMS);
    for (size_t length = 0; length < buffer_length(&dump); length++) {
        expect_stop_at((struct slice){dump.memory, length}, length);
        ck_assert_ptr_nonnull(strstr(error.text, length == 0 ? "empty" : "cut short"));
    }
}

START_TEST(every_flipped_bit_is_noticed)
{
    for (size_t bit = 0; bit < 8 * buffer_length(&dump); bit++) {
        uint8_t *byte = (uint8_t *)dump.memory + bit / 8;

        *byte ^= (uint8_t)(1 << bit % 8);
        expect_stop_at(buffer_slice(&dump), bit / 8);
        *byte ^= (uint8_t)(1 << bit % 8);
    }
}

START_TEST(a_record_in_the_wrong_place_is_noticed)
{
    memcpy(dump.memory + starts[1], dump.memory + starts[0], starts[1] - starts[0]);
    expect_stop_at(buffer_slice(&dump), starts[1]);
}

START_TEST(bytes_after_the_trailer_are_refused)
{
    buffer_append(&dump, SLICE("F"));
    ck_assert_int_eq(read_all(buffer_slice(&dump)), DUMP_BAD);
    ck_assert_ptr_nonnull(strstr(error.text, "more follows the end"));
}

START_TEST(a_newer_format_is_refused)
{
    store_u32(dump.memory + 8, 2);
    store_u32(dump.memory + 16, (uint32_t)hash_checksum(0, (struct slice){dump.memory, 16}));
    ck_assert_int_eq(read_all(buffer_slice(&dump)), DUMP_BAD);
    ck_assert_str_eq(error.text, "offset 0: the dump is in format 2, and this fawnd reads up to "
                                 "format 1: load it with a newer fawnd");
}

START_TEST(commands_are_items)
{
    ck_assert_int_eq(read_all(SLICE("Dumping memcache contents\nadd a 0 0 0\r\n\r\n"
                                    "set b 4294967295 60 2\r\n\r\n\r\n")),
                     DUMP_END);
    ck_assert_uint_eq(parser.items, 2);
    ck_assert(slice_equal(item.key, SLICE("b")) && slice_equal(item.value, SLICE("\r\n")));
    ck_assert_uint_eq(item.flags, UINT32_MAX);
    ck_assert_uint_eq(item.deadline, NOW + 60);
}

static const char *const REFUSALS[][2] = {
    {"add a 0 0 1\r\nv\r\nadd b 0 0 5\r\nva", "offset 16: the dump is cut short"},
    {"add a 0 0 1\r\nv\r\nflush_all\r\n", "offset 16: the dump is damaged: a line"},
    {"add a 0 0 1\r\nvalue\r\n", "offset 0: the dump is damaged: a value"},
    {"add a 0 0 1\nv\n", "line ends are not CRLF"},
    {"add a 0 0 2000000000\r\n", "a line is not"},
    {"\357\273\277add a 0 0 1\r\nv\r\n", "byte-order mark"},
    {"\x1f\x8b and so on", "compressed"},
    {"something else", "not the output of"},
};

START_TEST(a_bad_dump_is_refused_by_its_cause)
{
    ck_assert_int_eq(read_all(slice_of_string(REFUSALS[_i][0])), DUMP_BAD);
    ck_assert_msg(strstr(error.text, REFUSALS[_i][1]) != NULL, "%s", error.text);
}

UNIT_SUITE(dump, tests)
{
    tcase_add_checked_fixture(tests, make_dump, free_dump);
    tcase_add_test(tests, every_cut_is_noticed);
    tcase_add_test(tests, every_flipped_bit_is_noticed);
    tcase_add_test(tests, a_record_in_the_wrong_place_is_noticed);
    tcase_add_test(tests, bytes_after_the_trailer_are_refused);
    tcase_add_test(tests, a_newer_format_is_refused);
    tcase_add_test(tests, commands_are_items);
    tcase_add_loop_test(tests, a_bad_dump_is_refused_by_its_cause, 0, COUNT_OF(REFUSALS));
}
