/* The records that commands produce. The protocol tests cover what clients are told. */
#include "item/item.h"
#include "unit/unit.h"

enum {
    NOW = 1700000000,
    NEW_VERSION = 50,
    OLD_CAS = 40,
    VALUE_MAX_BYTES = 24,
};

static struct item old;
static struct buffer scratch;
static struct record record;
static struct reply reply;

static void set_up(void)
{
    old = (struct item){
        .key = SLICE("k"), .value = SLICE("10"), .cas = OLD_CAS, .flags = 5, .deadline = NOW + 100};
}

static void tear_down(void)
{
    buffer_free(&scratch);
}

static bool apply(const struct item *item, struct request request)
{
    const struct item_context context = {NOW, NEW_VERSION, VALUE_MAX_BYTES, &scratch};

    request.key = old.key;
    bool changed = item_apply(item, &request, &context, &record, &reply);
    if (changed) {
        ck_assert_int_eq(reply.status, STATUS_OK);
        ck_assert_uint_eq(record.version, NEW_VERSION);
        ck_assert(slice_equal(record.item.key, old.key));
    }
    return changed;
}

#define APPLY(item, ...) apply(item, (struct request){.command = __VA_ARGS__})

static void assert_put(const char *value, uint64_t cas, uint32_t flags, uint32_t deadline,
                       unsigned marks)
{
    ck_assert_int_eq(record.kind, RECORD_PUT);
    ck_assert(slice_equal(record.item.value, slice_of_string(value)));
    ck_assert_uint_eq(record.item.cas, cas);
    ck_assert_uint_eq(reply.cas, cas);
    ck_assert_uint_eq(record.item.flags, flags);
    ck_assert_uint_eq(record.item.deadline, deadline);
    ck_assert_uint_eq(record.item.marks, marks);
}

START_TEST(deadlines)
{
    ck_assert_uint_eq(item_deadline(0, NOW), 0);
    ck_assert_uint_eq(item_deadline(2592000, NOW), NOW + 2592000);
    ck_assert_uint_eq(item_deadline(2592001, NOW), 2592001);
    ck_assert_uint_eq(item_deadline(4000000000, NOW), 4000000000);
    ck_assert_uint_eq(item_deadline(INT64_MAX, NOW), UINT32_MAX);
    ck_assert_uint_eq(item_deadline(INT64_MIN, NOW), 1);
}

START_TEST(a_write_that_has_expired_is_a_delete)
{
    ck_assert(APPLY(NULL, COMMAND_SET, .ttl = -1) && record.kind == RECORD_DELETE);
    ck_assert(APPLY(NULL, COMMAND_ADD, .ttl = 2678400) && record.kind == RECORD_DELETE);
    ck_assert(APPLY(&old, COMMAND_REPLACE, .ttl = NOW) && record.kind == RECORD_DELETE);
    ck_assert(APPLY(&old, COMMAND_GET, .options = REQUEST_TOUCH, .ttl = -1));
    ck_assert(record.kind == RECORD_DELETE && slice_equal(reply.value, old.value));
    ck_assert_uint_eq(reply.ttl_seconds, 0);
}

START_TEST(a_touch_keeps_the_cas_and_the_marks)
{
    old.marks = ITEM_STALE;
    ck_assert(!APPLY(&old, COMMAND_GET));
    ck_assert(!APPLY(&old, COMMAND_GET, .options = REQUEST_TOUCH, .ttl = 100));
    ck_assert(APPLY(&old, COMMAND_GET,
                    .options = REQUEST_TOUCH | REQUEST_NO_VALUE | REQUEST_SET_CAS, .new_cas = 7));
    assert_put("10", OLD_CAS, 5, 0, ITEM_STALE | ITEM_FETCHED);
    ck_assert(reply.value.length == 0 && reply.value_bytes == 2);
}

START_TEST(an_item_is_claimed_once)
{
    ck_assert(
        !APPLY(&old, COMMAND_GET, .options = REQUEST_CLAIM | REQUEST_RECACHE, .recache_ttl = 100));
    ck_assert(
        APPLY(&old, COMMAND_GET, .options = REQUEST_RECACHE | REQUEST_NO_BUMP, .recache_ttl = 101));
    assert_put("10", OLD_CAS, 5, NOW + 100, ITEM_CLAIMED);
    ck_assert(reply.facts == REPLY_WON && reply.marks == 0);

    old.marks = ITEM_CLAIMED | ITEM_STALE;
    ck_assert(
        !APPLY(&old, COMMAND_GET, .options = REQUEST_CLAIM | REQUEST_RECACHE, .recache_ttl = 101));
    ck_assert(reply.facts == 0 && reply.marks == old.marks);

    ck_assert(APPLY(NULL, COMMAND_GET, .options = REQUEST_VIVIFY, .vivify_ttl = 9));
    assert_put("", NEW_VERSION, 0, NOW + 9, ITEM_CLAIMED | ITEM_FETCHED);
    ck_assert_uint_eq(reply.facts, REPLY_WON | REPLY_CREATED);
}

START_TEST(invalidation)
{
    const uint16_t lenient = REQUEST_COMPARE | REQUEST_INVALIDATE;

    old.marks = ITEM_CLAIMED;
    ck_assert(APPLY(&old, COMMAND_DELETE, .options = REQUEST_INVALIDATE));
    assert_put("10", NEW_VERSION, 5, NOW + 100, ITEM_STALE);
    ck_assert(APPLY(&old, COMMAND_DELETE, .options = REQUEST_INVALIDATE | REQUEST_EMPTY));
    assert_put("", NEW_VERSION, 0, 0, ITEM_STALE);

    ck_assert(APPLY(&old, COMMAND_SET, .options = lenient, .cas = OLD_CAS - 1, .ttl = 9));
    assert_put("", NEW_VERSION, 0, NOW + 100, ITEM_STALE | ITEM_CLAIMED);
    ck_assert(APPLY(&old, COMMAND_SET, .options = lenient, .cas = OLD_CAS, .ttl = 9));
    assert_put("", NEW_VERSION, 0, NOW + 9, 0);
    ck_assert(!APPLY(&old, COMMAND_SET, .options = lenient, .cas = OLD_CAS + 1));
    ck_assert_int_eq(reply.status, STATUS_EXISTS);
}

START_TEST(a_chosen_cas_is_never_zero)
{
    ck_assert(APPLY(NULL, COMMAND_SET, .options = REQUEST_SET_CAS, .new_cas = UINT64_MAX));
    assert_put("", UINT64_MAX, 0, 0, 0);
    ck_assert(APPLY(NULL, COMMAND_SET, .options = REQUEST_SET_CAS, .new_cas = 0));
    assert_put("", NEW_VERSION, 0, 0, 0);
}

START_TEST(append_keeps_flags_and_deadline_up_to_the_limit)
{
    ck_assert(APPLY(&old, COMMAND_APPEND, .value = SLICE("abcdefghijklmnopqrstuv"), .flags = 1,
                    .ttl = 1));
    assert_put("10abcdefghijklmnopqrstuv", NEW_VERSION, 5, NOW + 100, 0);
    ck_assert(!APPLY(&old, COMMAND_PREPEND, .value = SLICE("abcdefghijklmnopqrstuvw")));
    ck_assert_int_eq(reply.status, STATUS_NOT_STORED);
}

START_TEST(counters_wrap_up_and_stop_at_zero)
{
    ck_assert(APPLY(&old, COMMAND_INCREMENT, .delta = UINT64_MAX - 10));
    assert_put("18446744073709551615", NEW_VERSION, 5, NOW + 100, 0);
    ck_assert(APPLY(&old, COMMAND_INCREMENT, .delta = UINT64_MAX));
    assert_put("9", NEW_VERSION, 5, NOW + 100, 0);
    old.value = SLICE("10  ");
    ck_assert(APPLY(&old, COMMAND_DECREMENT, .delta = 11));
    assert_put("0", NEW_VERSION, 5, NOW + 100, 0);
}

START_TEST(what_is_not_a_counter)
{
    static const char *const values[] = {"", " ", "-1", "1x", "+", "18446744073709551616"};

    for (size_t i = 0; i < COUNT_OF(values); i++) {
        old.value = slice_of_string(values[i]);
        ck_assert(!APPLY(&old, COMMAND_INCREMENT, .delta = 1));
        ck_assert_int_eq(reply.status, STATUS_NOT_NUMERIC);
    }
}

UNIT_SUITE(item, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, deadlines);
    tcase_add_test(tests, a_write_that_has_expired_is_a_delete);
    tcase_add_test(tests, a_touch_keeps_the_cas_and_the_marks);
    tcase_add_test(tests, an_item_is_claimed_once);
    tcase_add_test(tests, invalidation);
    tcase_add_test(tests, a_chosen_cas_is_never_zero);
    tcase_add_test(tests, append_keeps_flags_and_deadline_up_to_the_limit);
    tcase_add_test(tests, counters_wrap_up_and_stop_at_zero);
    tcase_add_test(tests, what_is_not_a_counter);
}
