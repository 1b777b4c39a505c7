/* The text and meta protocols, from bytes to bytes. In a script '|' stands for CRLF. */
#include "fuzz/conversation.h"
#include "unit/unit.h"

#define BAD_FORMAT "CLIENT_ERROR bad command line format|"
#define TOO_LARGE "SERVER_ERROR object too large for cache|"
#define TIMED_OUT "SERVER_ERROR timed out waiting for the key's replicas|"
#define STRANGER "CLIENT_ERROR unauthenticated|"
#define SET_A "set a 5 0 1 noreply|7|"
#define X10 "xxxxxxxxxx"
#define X50 X10 X10 X10 X10 X10
#define X250 X50 X50 X50 X50 X50
#define X301 X250 X50 "x"

struct script {
    const char *input;
    const char *output;
};

static const struct parser_settings usual = {.value_max_bytes = CONVERSATION_VALUE_MAX_BYTES};

static const struct script classic_scripts[] = {
    {"set a 4294967295 0 2|hi|get a|gets a", "STORED|VALUE a 4294967295 2|hi|END|"},
    {SET_A "gets a b a|get b|", "VALUE a 5 1 1|7|VALUE a 5 1 1|7|END|END|"},
    {SET_A "  get   a  a  \nget b \r\n", "VALUE a 5 1|7|VALUE a 5 1|7|END|END|"},
    {"set a 0 0 0||set b 0 0 2|||get a b|", "STORED|STORED|VALUE a 0 0||VALUE b 0 2|||END|"},
    {"set " X250 " 0 0 1|1|get b " X250 "|", "STORED|VALUE " X250 " 0 1|1|END|"},
    {SET_A "add a 0 0 1|1|replace b 0 0 1|1|append b 0 0 1|1|",
     "NOT_STORED|NOT_STORED|NOT_STORED|"},
    {SET_A "append a 0 0 1|>|prepend a 0 0 1|<|get a|", "STORED|STORED|VALUE a 5 3|<7>|END|"},
    {SET_A "cas a 0 0 1 0|1|cas a 0 0 1 1|1|cas b 0 0 1 1|1|", "EXISTS|STORED|NOT_FOUND|"},
    {SET_A "incr a 5|decr a 20|incr b 1|incr a -1|",
     "12|0|NOT_FOUND|CLIENT_ERROR invalid numeric delta argument|"},
    {SET_A "touch a 9|touch b 9|gats 0 a|gat -1 a a|",
     "TOUCHED|NOT_FOUND|VALUE a 5 1 1|7|END|VALUE a 5 1|7|END|"},
    {"set a 0 4294967295 1|1|get a|" SET_A
     "touch a 4292375296|get a|ms a 1 T4294967295|1|mg a|" SET_A
     "gat 4294967295 a|mg a|mg a N4292375295 t|",
     "STORED|END|TOUCHED|END|HD|EN|VALUE a 5 1|7|END|EN|HD t2592375295 W|"},
    {SET_A "delete a 0|delete a 0 noreply|delete noreply|delete a 1|",
     "DELETED|NOT_FOUND|CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]|"},
    {SET_A "flush_all noreply|get a|flush_all 0|flush_all x|",
     "END|OK|CLIENT_ERROR invalid exptime argument|"},
    {"|GET a|bogus|get|set a 0 0|incr a|", "ERROR|ERROR|ERROR|ERROR|ERROR|ERROR|"},
    {"set a x 0 1|set a 0 0 -1|set a 4294967296 0 1|set a 0 0 4294967296|",
     BAD_FORMAT BAD_FORMAT BAD_FORMAT BAD_FORMAT},
    {SET_A "get a " X250 "x a|delete " X250 "x|mn|", BAD_FORMAT BAD_FORMAT "MN|"},
    {"set a 0 0 1|abcget a|", "CLIENT_ERROR bad data chunk|END|"},
    {"incr a x noreply|set a x 0 1 noreply|delete down noreply|mn|", "MN|"},
    {SET_A "replace a 0 0 301|" X301 "|get a|", TOO_LARGE "VALUE a 5 1|7|END|"},
    {SET_A "set a 0 0 301|" X301 "|get a|", TOO_LARGE "END|"},
    {SET_A "set a 0 0 301 noreply|" X301 "|get a|", "END|"},
    {SET_A "get a down a b |get a down|get down|get a|",
     "VALUE a 5 1|7|" TIMED_OUT "VALUE a 5 1|7|" TIMED_OUT TIMED_OUT "VALUE a 5 1|7|END|"},
    {"stats |stats  cachedump 1 0 |slabs automove 1 noreply|", "[][cachedump 1 0][automove 1]"},
    {"version|verbosity 1|verbosity 1 noreply|verbosity|", "VERSION 1.6.45|OK|ERROR|"},
    {"mn|quit|mn|", "MN|"},
    {"POST / HTTP/1.1|mn|", ""},
};

static const struct script meta_scripts[] = {
    {SET_A "mg a|mg a s v f t c k Oid|", "HD|VA 1 s1 f5 t-1 c1 ka Oid|7|"},
    {"mg a v s Oid k|mg a v q|md a q k|mn|", "EN Oid ka|NF ka|MN|"},
    {"ms a 0 q|"
     "|mg a v|ms a 1 ME q c|1|",
     "VA 0||NS c0|"},
    {"ms YSBi 1 b k|1|mg YSBi k b v|md YSBi b|mg YSA= b k|",
     "HD kYSBi b|VA 1 kYSBi b|1|HD|EN kYSA= b|"},
    {"mg YSB b|mg Y=Bi b|mg ==== b|mg Y!Bi b|",
     "CLIENT_ERROR error decoding key|CLIENT_ERROR error decoding key|CLIENT_ERROR error decoding "
     "key|CLIENT_ERROR error decoding key|"},
    {SET_A "mg a t T9|mg a T20 t|mg b t N9|mg c N9 T20 t|", "HD t-1|HD t20|HD t-1 W|HD t20 W|"},
    {"ms a 1 T99|1|mg a R50 T9|mg a T99|mg a T9 R50|mg a|", "HD|HD|HD|HD W|HD Z|"},
    {SET_A "md a I T9|mg a c t|mg a c|ms a 1 C1 I|8|mg a v|",
     "HD|HD c2 t9 X W|HD c2 Z X|HD|VA 1 Z X|8|"},
    {SET_A "mg a C1 v s|mg a C2 v|md a x|mg a v|", "HD s1|VA 1|7|HD|VA 0||"},
    {"ms a 1 MA|1|ms a 1 MA N9 T50 s|1|ms a 1 MP s E77 c|2|mg a t v|",
     "NS|HD s1|HD s2 c77|VA 2 t9|21|"},
    {"ma a|ma a N9 J10 v t|ma a MD D3 v c|ma a C1|ma a q v|ma a v|",
     "NF|VA 2 t9|10|VA 1 c2|7|EX|VA 1|9|"},
    {"ms a 1 T9|1|me a|me YQ== b|me b|", "HD|ME a exp=9 la=0 cas=1 fetch=no cls=1 size=2|ME YQ== "
                                         "exp=9 la=0 cas=1 fetch=no cls=1 size=2|EN|"},
    {"mg a z|mg a v v|md a z|mg a O" X10 X10 X10 "xx|",
     "CLIENT_ERROR invalid flag|CLIENT_ERROR duplicate flag|CLIENT_ERROR invalid or duplicate "
     "flag|CLIENT_ERROR opaque token too long|"},
    {"ms a 2 MX q|mn|mn|", "CLIENT_ERROR invalid mode for ms M token|MN|"},
    {SET_A "ms YQ== 301 b q|" X301 "|mg a|", TOO_LARGE "EN|"},
    {SET_A "ms a 301 ME|" X301 "|mg a|", TOO_LARGE "HD|"},
    {"mg down q|", TIMED_OUT},
};

static void append_script(struct buffer *buffer, const char *script)
{
    for (; *script != '\0'; script++)
        buffer_append(buffer, *script == '|' ? SLICE("\r\n") : (struct slice){script, 1});
}

static void assert_output(const struct conversation *conversation, const char *script)
{
    struct slice output = buffer_slice(&conversation->output);
    struct buffer expected = {0};

    append_script(&expected, script);
    ck_assert_msg(slice_equal(output, buffer_slice(&expected)), "wanted %s, got %.*s", script,
                  (int)min_size(output.length, 1000), output.length == 0 ? "" : output.bytes);
    buffer_free(&expected);
}

static void check_cut(const struct parser_settings *settings, struct slice input, size_t cut,
                      size_t piece_bytes, const char *output)
{
    struct conversation conversation;

    conversation_open(&conversation, settings);
    conversation_send(&conversation, slice_take(&input, cut), piece_bytes);
    conversation_send(&conversation, input, piece_bytes);
    assert_output(&conversation, output);
    conversation_close(&conversation);
}

/* Cut in two at every byte, and then a byte at a time. */
static void check(const struct parser_settings *settings, const char *script, const char *output)
{
    struct buffer input = {0};

    append_script(&input, script);
    for (size_t cut = 0; cut < buffer_length(&input); cut++)
        check_cut(settings, buffer_slice(&input), cut, SIZE_MAX, output);
    check_cut(settings, buffer_slice(&input), 0, 1, output);
    buffer_free(&input);
}

static void check_repeated(const char *start, const char *middle, size_t count, const char *end,
                           const char *output)
{
    struct buffer input = {0};

    append_script(&input, start);
    for (size_t i = 0; i < count; i++)
        append_script(&input, middle);
    append_script(&input, end);
    check_cut(&usual, buffer_slice(&input), 0, 100, output);
    if (buffer_length(&input) < 4 * (size_t)PROTO_LINE_MAX_BYTES) {
        check_cut(&usual, buffer_slice(&input), 0, 1, output);
        check_cut(&usual, buffer_slice(&input), 0, SIZE_MAX, output);
    }
    buffer_free(&input);
}

START_TEST(classic_commands)
{
    check(&usual, classic_scripts[_i].input, classic_scripts[_i].output);
}

START_TEST(meta_commands)
{
    check(&usual, meta_scripts[_i].input, meta_scripts[_i].output);
}

START_TEST(only_a_get_may_pass_the_line_limit)
{
    size_t longest = PROTO_LINE_MAX_BYTES - SLICE("mn\r\n").length;

    check_repeated("mn", " ", longest, "|mn|", "MN|MN|");
    check_repeated("mn", " ", longest + 1, "|mn|", "CLIENT_ERROR line too long|");
    check_repeated(SET_A "get", " bb", PROTO_LINE_MAX_BYTES, " a|", "VALUE a 5 1|7|END|");
    check_repeated(SET_A "gats 9 a", " ", PROTO_LINE_MAX_BYTES, "|mg a t|",
                   "VALUE a 5 1 1|7|END|HD t9|");
}

START_TEST(a_long_get_stays_in_step_after_an_error)
{
    check_repeated("get", " b", PROTO_LINE_MAX_BYTES, " " X250 "x b|mn|", BAD_FORMAT "MN|");
    check_repeated("get ", "x", PROTO_LINE_MAX_BYTES, " b|mn|", BAD_FORMAT "MN|");
    check_repeated("get down", " b", PROTO_LINE_MAX_BYTES, " " X301 "|mn|", TIMED_OUT "MN|");
    check_repeated("gat x", " b", PROTO_LINE_MAX_BYTES, "|mn|",
                   "CLIENT_ERROR invalid exptime argument|MN|");
}

START_TEST(a_get_is_limited_in_keys)
{
    check_repeated("get", " b", PROTO_GET_MAX_KEYS, " |mn|", "END|MN|");
    check_repeated("get", " b", PROTO_GET_MAX_KEYS + 1, "|mn|",
                   "CLIENT_ERROR too many keys in one request|MN|");
}

START_TEST(the_longest_key_can_be_named_in_base64)
{
    check_repeated("mg ", "eHh4", KEY_MAX_BYTES / 3, "eA== b N0|mg " X250 "|", "HD W|HD Z|");
    check_repeated("mg ", "eHh4", KEY_MAX_BYTES / 3, "eHg= b|", "CLIENT_ERROR error decoding key|");
}

START_TEST(the_parser_says_how_much_it_wants)
{
    struct conversation conversation;

    conversation_open(&conversation, &usual);
    conversation_send(&conversation, SLICE("mn\r\nset a 0 0 100\r\nabc"), SIZE_MAX);
    ck_assert_uint_eq(conversation.parser.wanted_bytes, SLICE("set a 0 0 100\r\n").length + 102);
    conversation_close(&conversation);

    conversation_open(&conversation, &usual);
    conversation_send(&conversation, SLICE("set a 0 0 2000000000\r\nabc"), SIZE_MAX);
    ck_assert_uint_eq(buffer_length(&conversation.input), 0);
    ck_assert_uint_eq(conversation.parser.wanted_bytes, 1);
    assert_output(&conversation, TOO_LARGE);
    conversation_close(&conversation);
}

START_TEST(nothing_runs_before_login)
{
    struct parser_settings settings = usual;

    settings.login = LOGIN_TEXT;
    check(&settings,
          "get a|version|\x80|set a 0 0 x|set k 0 0 6|user x|mn|set k 0 0 11|user secret|get k|",
          STRANGER STRANGER STRANGER STRANGER "CLIENT_ERROR authentication failure|" STRANGER
                                              "STORED|END|");
    check(&settings, "set k 0 0 4|user|set k 0 0 1|abcset k 0 0 99999|mn|",
          "CLIENT_ERROR bad authentication token format|CLIENT_ERROR bad command line termination|"
          "CLIENT_ERROR authentication failure|");
}

START_TEST(settings_withhold_flush_cas_and_items)
{
    struct parser_settings settings = usual;

    settings.flush_disabled = settings.cas_disabled = true;
    check(&settings, SET_A "flush_all|gets a|cas a 0 0 1 1|1|ms a 1 C1 I|1|mg a c C0 v|",
          "CLIENT_ERROR flush_all not allowed|VALUE a 5 1 0|7|END|EXISTS|EX|VA 1 c0|7|");
    settings.items_refused = true;
    check(&settings, SET_A "get a b |stats|",
          "SERVER_ERROR this is a back node: connect to a front|[]");
}

START_TEST(requests_are_counted_as_memcached_counts_them)
{
    static const uint64_t expected[REQUEST_COUNT_KINDS] = {
        [COUNT_CMD_GET] = 5,         [COUNT_GET_HITS] = 2,      [COUNT_GET_MISSES] = 2,
        [COUNT_CMD_SET] = 5,         [COUNT_CAS_HITS] = 1,      [COUNT_CAS_BADVAL] = 1,
        [COUNT_CAS_MISSES] = 1,      [COUNT_CMD_TOUCH] = 3,     [COUNT_TOUCH_HITS] = 2,
        [COUNT_TOUCH_MISSES] = 1,    [COUNT_INCR_HITS] = 1,     [COUNT_DECR_MISSES] = 1,
        [COUNT_DELETE_HITS] = 1,     [COUNT_DELETE_MISSES] = 1, [COUNT_CMD_META] = 1,
        [COUNT_STORE_TOO_LARGE] = 1, [COUNT_CMD_FLUSH] = 1,     [COUNT_TOTAL_ITEMS] = 4,
    };
    struct conversation conversation;
    struct buffer input = {0};

    append_script(
        &input, SET_A
        "get a b down|mg b T0|mg c N0|add a 0 0 1|1|cas a 0 0 1 1|1|ms a 1 C1|1|cas b 0 0 1 1|1|"
        "gat 0 a b|mg a T0|incr a 1|decr b 1|ma d N0|me a|md a I|md a|delete a|"
        "set a 0 0 301|" X301 "|flush_all|bogus|version|");
    conversation_open(&conversation, &usual);
    conversation_send(&conversation, buffer_slice(&input), SIZE_MAX);
    for (enum request_count count = 0; count < REQUEST_COUNT_KINDS; count++)
        ck_assert_msg(counter_read(&conversation.counts[count]) == expected[count], "%s",
                      request_count_name(count));
    conversation_close(&conversation);
    buffer_free(&input);
}

UNIT_SUITE(proto_text, tests)
{
    tcase_add_loop_test(tests, classic_commands, 0, COUNT_OF(classic_scripts));
    tcase_add_loop_test(tests, meta_commands, 0, COUNT_OF(meta_scripts));
    tcase_add_test(tests, only_a_get_may_pass_the_line_limit);
    tcase_add_test(tests, a_long_get_stays_in_step_after_an_error);
    tcase_add_test(tests, a_get_is_limited_in_keys);
    tcase_add_test(tests, the_longest_key_can_be_named_in_base64);
    tcase_add_test(tests, the_parser_says_how_much_it_wants);
    tcase_add_test(tests, nothing_runs_before_login);
    tcase_add_test(tests, settings_withhold_flush_cas_and_items);
    tcase_add_test(tests, requests_are_counted_as_memcached_counts_them);
}
