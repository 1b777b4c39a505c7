/* What the server formats for itself: stats, listings, large values and datagrams. */
#include "proto/admin.h"
#include "proto/proto.h"
#include "proto/udp.h"
#include "unit/unit.h"

static const struct parser_settings settings = {.value_max_bytes = KIB};
static struct parser parser;
static struct buffer input;
static struct buffer output;

static void tear_down(void)
{
    buffer_free(&input);
    buffer_free(&output);
}

static struct request parse(struct slice bytes)
{
    struct request request;
    size_t consumed_bytes;

    buffer_clear(&input);
    buffer_append(&input, bytes);
    parser_init(&parser, &settings);
    ck_assert_uint_eq(parser_run(&parser, input.memory, bytes.length, &consumed_bytes, &request, 1),
                      1);
    return request;
}

static void take_output(struct slice expected)
{
    ck_assert_msg(slice_equal(buffer_slice(&output), expected), "wanted %s", expected.bytes);
    buffer_clear(&output);
}

START_TEST(stats_in_both_protocols)
{
    struct request request = parse(SLICE("stats\r\n"));
    format_stat_number(&output, &request, "n", UINT64_MAX);
    format_answer(&output, &request, ANSWER_END);
    take_output(SLICE("STAT n 18446744073709551615\r\nEND\r\n"));

    request = parse(SLICE("\x80\x10\0\1\0\0\0\0\0\0\0\1opaq\0\0\0\0\0\0\0\0x"));
    ck_assert_int_eq(admin_command_of(&request), ADMIN_STATS);
    ck_assert(slice_equal(request.value, SLICE("x")));
    format_stat(&output, &request, "n", "yes");
    take_output(SLICE("\x81\x10\0\1\0\0\0\0\0\0\0\4opaq\0\0\0\0\0\0\0\0nyes"));
    format_answer(&output, &request, ANSWER_END);
    take_output(SLICE("\x81\x10\0\0\0\0\0\0\0\0\0\0opaq\0\0\0\0\0\0\0\0"));
    format_answer(&output, &request, ANSWER_UNKNOWN);
    take_output(SLICE("\x81\x10\0\0\0\0\0\1\0\0\0\11opaq\0\0\0\0\0\0\0\0Not found"));
    format_refusal(&parser, &output, "full");
    take_output(SLICE("\x81\0\0\0\0\0\0\x82\0\0\0\4\0\0\0\0\0\0\0\0\0\0\0\0full"));
}

START_TEST(no_key_breaks_a_listing)
{
    struct listing_entry entry = {
        .key = SLICE("a b\r\n"), .cas = 7, .flags = 3, .written_at = 9, .value_bytes = 2};

    format_metadump_entry(&output, &entry);
    take_output(SLICE("key=a%20b%0D%0A exp=-1 la=9 cas=7 fetch=no cls=1 size=7 flags=3\n"));
    format_mgdump_entry(&output, &entry);
    take_output(SLICE("mg YSBiDQo= b\r\n"));
    format_cachedump_entry(&output, &entry);
    take_output(SLICE("ITEM a%20b%0D%0A [2 b; 0 s]\r\n"));

    entry.key = SLICE("a:\xc3\xa9");
    entry.deadline = 99;
    format_mgdump_entry(&output, &entry);
    format_cachedump_entry(&output, &entry);
    take_output(SLICE("mg a:\xc3\xa9\r\nITEM a:\xc3\xa9 [2 b; 99 s]\r\n"));
}

START_TEST(cluster_config_states_its_length)
{
    format_cluster_config(&output, 12, SLICE("h|i|1"));
    take_output(SLICE("CONFIG cluster 0 9\r\n12\nh|i|1\n\r\nEND\r\n"));
}

START_TEST(a_value_can_be_left_out)
{
    const struct reply reply = {.value = SLICE("value"), .value_bytes = 5};
    struct formatter formatter = {0};
    struct slice tail;

    struct request request = parse(SLICE("get a\r\n"));
    ck_assert(format_reply_head(&formatter, &output, &request, &reply, &tail));
    take_output(SLICE("VALUE a 0 5\r\n"));
    ck_assert(slice_equal(tail, SLICE("\r\nEND\r\n")));

    request = parse(SLICE("mg a s\r\n"));
    ck_assert(!format_reply_head(&formatter, &output, &request, &reply, &tail));
    take_output(SLICE("HD s5\r\n"));
}

START_TEST(no_failure_looks_like_a_miss)
{
    const struct reply reply = {.status = (uint8_t)_i};
    struct formatter formatter = {0};

    struct request request = parse(SLICE("mg a q\r\n"));
    format_reply(&formatter, &output, &request, &reply);
    ck_assert_mem_eq(buffer_slice(&output).bytes, "SERVER_ERROR ", 13);
    buffer_clear(&output);

    request = parse(SLICE("\x80\x09\0\1\0\0\0\0\0\0\0\1opaq\0\0\0\0\0\0\0\0a"));
    format_reply(&formatter, &output, &request, &reply);
    ck_assert_uint_gt((uint8_t)buffer_slice(&output).bytes[7], 2);
}

START_TEST(udp_frames)
{
    static const char long_reply[UDP_PAYLOAD_MAX_BYTES + 1];
    struct slice reply = {long_reply, sizeof long_reply};
    char header[UDP_HEADER_BYTES];
    uint16_t request_id;

    ck_assert(!udp_parse_header(SLICE("\1\2\0\0\0\1\0"), &request_id));
    ck_assert(!udp_parse_header(SLICE("\1\2\0\0\0\2\0\0"), &request_id));
    ck_assert(udp_parse_header(SLICE("\1\2\0\0\0\1\0\0"), &request_id));
    ck_assert_uint_eq(udp_datagram_count(SLICE("")), 0);
    ck_assert_uint_eq(udp_format_datagram(header, request_id, reply, 1).length, 1);
    ck_assert_mem_eq(header, "\1\2\0\1\0\2\0\0", sizeof header);
}

UNIT_SUITE(proto_format, tests)
{
    tcase_add_checked_fixture(tests, NULL, tear_down);
    tcase_add_test(tests, stats_in_both_protocols);
    tcase_add_test(tests, no_key_breaks_a_listing);
    tcase_add_test(tests, cluster_config_states_its_length);
    tcase_add_test(tests, a_value_can_be_left_out);
    tcase_add_loop_test(tests, no_failure_looks_like_a_miss, STATUS_TOO_LARGE, STATUS_COUNT);
    tcase_add_test(tests, udp_frames);
}
