/* The binary protocol, from bytes to bytes. */
#include "fuzz/conversation.h"
#include "proto/big_endian.h"
#include "unit/unit.h"

#define FLAGS_5 SLICE("\0\0\0\5")
#define FLAGS_5_NO_TTL SLICE("\0\0\0\5\0\0\0\0")
#define BY_1_FROM_9(ttl)                                                                           \
    SLICE("\0\0\0\0\0\0\0\1"                                                                       \
          "\0\0\0\0\0\0\0\11" ttl)
#define A SLICE("a")
#define B SLICE("b")

enum opcode {
    GET = 0x00,
    SET = 0x01,
    ADD = 0x02,
    REPLACE = 0x03,
    DELETE = 0x04,
    INCREMENT = 0x05,
    QUIT = 0x07,
    GETQ = 0x09,
    NOOP = 0x0a,
    GET_VERSION = 0x0b,
    GETK = 0x0c,
    APPEND = 0x0e,
    SETQ = 0x11,
    ADDQ = 0x12,
    QUITQ = 0x17,
    TOUCH = 0x1c,
    SASL_START = 0x21,
    UNASSIGNED = 0x50,
};

struct packet {
    uint8_t opcode;
    uint16_t status;
    uint64_t cas;
    struct slice extras;
    struct slice key;
    struct slice value;
};

/* What the client sends, and what it must get back. */
static struct buffer sent;
static struct buffer expected;
static struct packet last_sent;
static uint32_t opaque;
static struct parser_settings settings;

static void set_up(void)
{
    settings = (struct parser_settings){.value_max_bytes = CONVERSATION_VALUE_MAX_BYTES};
    opaque = 0xfffffff0;
}

static void tear_down(void)
{
    buffer_free(&sent);
    buffer_free(&expected);
}

static void encode(struct buffer *buffer, uint8_t magic, struct packet packet)
{
    char header[24] = {(char)magic, (char)packet.opcode, [4] = (char)packet.extras.length};

    store_be16(header + 2, (uint16_t)packet.key.length);
    store_be16(header + 6, packet.status);
    store_be32(header + 8,
               (uint32_t)(packet.extras.length + packet.key.length + packet.value.length));
    store_be32(header + 12, opaque);
    store_be64(header + 16, packet.cas);
    buffer_append(buffer, (struct slice){header, sizeof header});
    buffer_append(buffer, packet.extras);
    buffer_append(buffer, packet.key);
    buffer_append(buffer, packet.value);
}

static void send_packet(struct packet packet)
{
    opaque++;
    last_sent = packet;
    encode(&sent, 0x80, packet);
}

static void expect_packet(struct packet packet)
{
    packet.opcode = last_sent.opcode;
    encode(&expected, 0x81, packet);
}

#define SEND(...) send_packet((struct packet){.opcode = __VA_ARGS__})
#define EXPECT(...) expect_packet((struct packet){.status = __VA_ARGS__})

static void check_cut(size_t cut, size_t piece_bytes)
{
    struct slice input = buffer_slice(&sent);
    struct conversation conversation;

    conversation_open(&conversation, &settings);
    conversation_send(&conversation, slice_take(&input, cut), piece_bytes);
    conversation_send(&conversation, input, piece_bytes);
    ck_assert_msg(slice_equal(buffer_slice(&conversation.output), buffer_slice(&expected)),
                  "cut at %zu", cut);
    conversation_close(&conversation);
}

/* Cut in two at every byte, and then a byte at a time. */
static void check(void)
{
    for (size_t cut = 0; cut < buffer_length(&sent); cut++)
        check_cut(cut, SIZE_MAX);
    check_cut(0, 1);
}

static void send_quiet_set(void)
{
    SEND(SETQ, .extras = FLAGS_5_NO_TTL, .key = A, .value = SLICE("7"));
}

START_TEST(gets_and_touch)
{
    send_quiet_set();
    SEND(GETQ, .key = B);
    SEND(GETQ, .key = A);
    EXPECT(0, .cas = 1, .extras = FLAGS_5, .value = SLICE("7"));
    SEND(GETK, .key = A);
    EXPECT(0, .cas = 1, .extras = FLAGS_5, .key = A, .value = SLICE("7"));
    SEND(GETK, .key = B);
    EXPECT(1, .key = B);
    SEND(TOUCH, .extras = SLICE("\0\0\0\11"), .key = A);
    EXPECT(0, .cas = 1, .extras = FLAGS_5);
    SEND(GETQ, .key = SLICE("down"));
    EXPECT(0x86, .value = SLICE("timed out waiting for the key's replicas"));
    check();
}

START_TEST(refused_writes)
{
    send_quiet_set();
    SEND(ADDQ, .extras = FLAGS_5_NO_TTL, .key = A);
    EXPECT(2, .value = SLICE("Data exists for key."));
    SEND(REPLACE, .extras = FLAGS_5_NO_TTL, .key = B);
    EXPECT(1, .value = SLICE("Not found"));
    SEND(APPEND, .key = B);
    EXPECT(5, .value = SLICE("Not stored."));
    check();
}

START_TEST(the_cas_guards_every_write)
{
    send_quiet_set();
    SEND(APPEND, .key = A, .cas = 9);
    EXPECT(2, .value = SLICE("Data exists for key."));
    SEND(ADD, .extras = FLAGS_5_NO_TTL, .key = A, .cas = 1);
    EXPECT(0, .cas = 2);
    SEND(DELETE, .key = A, .cas = 1);
    EXPECT(2, .value = SLICE("Data exists for key."));
    SEND(DELETE, .key = A, .cas = 2);
    EXPECT(0);
    check();
}

START_TEST(counters)
{
    SEND(INCREMENT, .extras = BY_1_FROM_9("\xff\xff\xff\xff"), .key = A);
    EXPECT(1, .value = SLICE("Not found"));
    SEND(INCREMENT, .extras = BY_1_FROM_9("\0\0\0\0"), .key = A);
    EXPECT(0, .cas = 1, .value = SLICE("\0\0\0\0\0\0\0\11"));
    SEND(INCREMENT, .extras = BY_1_FROM_9("\0\0\0\0"), .key = A);
    EXPECT(0, .cas = 2, .value = SLICE("\0\0\0\0\0\0\0\12"));
    check();
}

START_TEST(unwanted_bodies_are_skipped)
{
    static const char large[CONVERSATION_VALUE_MAX_BYTES + 1];

    send_quiet_set();
    SEND(UNASSIGNED, .key = A, .value = B);
    EXPECT(0x81, .value = SLICE("Unknown command"));
    SEND(SASL_START, .key = SLICE("PLAIN"), .value = SLICE("secret"));
    EXPECT(0x81, .value = SLICE("Unknown command"));
    SEND(SETQ, .extras = FLAGS_5_NO_TTL, .key = A, .value = {large, sizeof large});
    EXPECT(3, .value = SLICE("Too large."));
    SEND(GET, .key = A);
    EXPECT(1, .value = SLICE("Not found"));
    check();
}

START_TEST(a_malformed_packet_is_the_last)
{
    static const char long_key[KEY_MAX_BYTES + 1];
    const struct packet malformed[] = {
        {.opcode = GET},
        {.opcode = GET, .key = A, .value = B},
        {.opcode = GET, .key = {long_key, sizeof long_key}},
        {.opcode = SET, .key = A},
        {.opcode = NOOP, .key = A},
    };

    send_packet(malformed[_i]);
    EXPECT(4, .value = SLICE("Invalid arguments"));
    SEND(NOOP);
    check();
}

START_TEST(quit_or_a_wrong_magic_ends_the_input)
{
    SEND(NOOP);
    EXPECT(0);
    if (_i == 0) {
        SEND(QUIT);
        EXPECT(0);
    } else if (_i == 1) {
        SEND(QUITQ);
    } else {
        buffer_append(&sent, SLICE("version\r\n"));
    }
    SEND(NOOP);
    check();
}

START_TEST(only_version_runs_before_login)
{
    settings.login = LOGIN_SASL;
    SEND(GET_VERSION);
    EXPECT(0, .value = SLICE("1.6.45"));
    SEND(SASL_START, .key = SLICE("PLAIN"), .value = SLICE("secret"));
    EXPECT(0, .value = SLICE("Authenticated"));
    send_quiet_set();
    SEND(SASL_START, .key = SLICE("PLAIN"), .value = SLICE("guess"));
    EXPECT(0x20, .value = SLICE("Auth failure."));
    SEND(GET, .key = A);
    EXPECT(0x20, .value = SLICE("Auth failure."));
    SEND(GET_VERSION);
    check();
}

UNIT_SUITE(proto_binary, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, gets_and_touch);
    tcase_add_test(tests, refused_writes);
    tcase_add_test(tests, the_cas_guards_every_write);
    tcase_add_test(tests, counters);
    tcase_add_test(tests, unwanted_bodies_are_skipped);
    tcase_add_loop_test(tests, a_malformed_packet_is_the_last, 0, 5);
    tcase_add_loop_test(tests, quit_or_a_wrong_magic_ends_the_input, 0, 3);
    tcase_add_test(tests, only_version_runs_before_login);
}
