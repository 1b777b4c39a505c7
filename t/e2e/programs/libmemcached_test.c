/* Usage: libmemcached_test PORT text|binary
 * Drives the server on that loopback port, and flushes it. */
#include <check.h>
#include <libmemcached/memcached.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    PATIENCE_SECONDS = 60,
    MANY_KEYS = 300,
    KEY_BYTES = 16,
    LARGE_BYTES = 1000 * 1000,
};

/* libmemcached takes each string as a pointer and a length. */
#define TEXT(literal) (literal), (sizeof(literal) - 1)
#define assert_status(call, status) ck_assert_int_eq(call, MEMCACHED_##status)

static in_port_t port;
static bool is_binary;
static memcached_st *client;

static void connect_and_flush(void)
{
    client = memcached_create(NULL);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_BINARY_PROTOCOL, is_binary);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_SUPPORT_CAS, true);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_POLL_TIMEOUT, PATIENCE_SECONDS * 1000);
    assert_status(memcached_server_add(client, "127.0.0.1", port), SUCCESS);
    assert_status(memcached_flush(client, 0), SUCCESS);
}

static void disconnect(void)
{
    memcached_free(client);
}

static void assert_item(const char *key, const char *expected, uint32_t expected_flags)
{
    size_t length;
    uint32_t flags;
    memcached_return_t status;
    char *value = memcached_get(client, key, strlen(key), &length, &flags, &status);

    assert_status(status, SUCCESS);
    ck_assert_uint_eq(length, strlen(expected));
    ck_assert_mem_eq(value, expected, length);
    ck_assert_uint_eq(flags, expected_flags);
    free(value);
}

static uint64_t cas_of(const char *key)
{
    memcached_return_t status;

    assert_status(memcached_mget(client, &key, &(size_t){strlen(key)}, 1), SUCCESS);
    memcached_result_st *result = memcached_fetch_result(client, NULL, &status);
    ck_assert_ptr_nonnull(result);
    uint64_t cas = memcached_result_cas(result);
    memcached_result_free(result);
    ck_assert_ptr_null(memcached_fetch_result(client, NULL, &status));
    return cas;
}

START_TEST(set_get_delete)
{
    assert_status(memcached_exist(client, TEXT("key")), NOTFOUND);
    assert_status(memcached_set(client, TEXT("key"), TEXT("a\r\nb"), 0, UINT32_MAX), SUCCESS);
    assert_status(memcached_exist(client, TEXT("key")), SUCCESS);
    assert_item("key", "a\r\nb", UINT32_MAX);
    assert_status(memcached_delete(client, TEXT("key"), 0), SUCCESS);
    assert_status(memcached_delete(client, TEXT("key"), 0), NOTFOUND);
}

START_TEST(conditional_stores)
{
    ck_assert_int_eq(memcached_replace(client, TEXT("key"), TEXT("x"), 0, 0),
                     is_binary ? MEMCACHED_NOTFOUND : MEMCACHED_NOTSTORED);
    assert_status(memcached_add(client, TEXT("key"), TEXT("x"), 0, 1), SUCCESS);
    ck_assert_int_eq(memcached_add(client, TEXT("key"), TEXT("y"), 0, 2),
                     is_binary ? MEMCACHED_DATA_EXISTS : MEMCACHED_NOTSTORED);
    assert_status(memcached_replace(client, TEXT("key"), TEXT("b"), 0, 3), SUCCESS);
    assert_status(memcached_append(client, TEXT("key"), TEXT("c"), 0, 4), SUCCESS);
    assert_status(memcached_prepend(client, TEXT("key"), TEXT("a"), 0, 5), SUCCESS);
    assert_item("key", "abc", 3);
}

START_TEST(compare_and_swap)
{
    assert_status(memcached_set(client, TEXT("key"), TEXT("old"), 0, 0), SUCCESS);
    uint64_t cas = cas_of("key");
    assert_status(memcached_cas(client, TEXT("key"), TEXT("new"), 0, 0, cas), SUCCESS);
    assert_status(memcached_cas(client, TEXT("key"), TEXT("late"), 0, 0, cas), DATA_EXISTS);
    assert_item("key", "new", 0);
}

START_TEST(counters)
{
    uint64_t number;

    assert_status(memcached_increment(client, TEXT("key"), 1, &number), NOTFOUND);
    assert_status(memcached_set(client, TEXT("key"), TEXT("40"), 0, 0), SUCCESS);
    assert_status(memcached_increment(client, TEXT("key"), 2, &number), SUCCESS);
    ck_assert_uint_eq(number, 42);
    assert_status(memcached_decrement(client, TEXT("key"), 50, &number), SUCCESS);
    ck_assert_uint_eq(number, 0);
}

START_TEST(touch_sets_the_deadline)
{
    const time_t long_ago = 1000000000;

    assert_status(memcached_touch(client, TEXT("key"), 100), NOTFOUND);
    assert_status(memcached_set(client, TEXT("key"), TEXT("x"), 0, 0), SUCCESS);
    assert_status(memcached_touch(client, TEXT("key"), long_ago), SUCCESS);
    assert_status(memcached_exist(client, TEXT("key")), NOTFOUND);
}

START_TEST(silent_writes_then_multi_get)
{
    char names[MANY_KEYS][KEY_BYTES];
    const char *keys[MANY_KEYS];
    size_t lengths[MANY_KEYS];
    memcached_return_t status;

    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_NOREPLY, true);
    for (size_t i = 0; i < MANY_KEYS; i++) {
        keys[i] = names[i];
        lengths[i] = (size_t)snprintf(names[i], KEY_BYTES, "key:%zu", i);
        if (i % 2 == 0)
            assert_status(memcached_set(client, keys[i], lengths[i], keys[i], lengths[i], 0, 0),
                          SUCCESS);
    }
    assert_status(memcached_mget(client, keys, lengths, MANY_KEYS), SUCCESS);
    for (size_t i = 0; i < MANY_KEYS; i += 2) {
        memcached_result_st *result = memcached_fetch_result(client, NULL, &status);
        ck_assert_ptr_nonnull(result);
        ck_assert_str_eq(memcached_result_key_value(result), keys[i]);
        ck_assert_uint_eq(memcached_result_length(result), lengths[i]);
        ck_assert_mem_eq(memcached_result_value(result), keys[i], lengths[i]);
        memcached_result_free(result);
    }
    ck_assert_ptr_null(memcached_fetch_result(client, NULL, &status));
}

START_TEST(large_and_too_large_values)
{
    static char value[2 * LARGE_BYTES];

    memset(value, 'x', LARGE_BYTES);
    assert_status(memcached_set(client, TEXT("key"), value, LARGE_BYTES, 0, 0), SUCCESS);
    assert_item("key", value, 0);
    assert_status(memcached_set(client, TEXT("key"), value, sizeof value, 0, 0), E2BIG);
    assert_status(memcached_exist(client, TEXT("key")), NOTFOUND);
}

START_TEST(version_and_stats)
{
    memcached_return_t status;

    assert_status(memcached_version(client), SUCCESS);
    const memcached_instance_st *server = memcached_server_instance_by_position(client, 0);
    ck_assert_int_eq(memcached_server_major_version(server), 1);
    ck_assert_int_eq(memcached_server_minor_version(server), 6);

    memcached_stat_st *stats = memcached_stat(client, NULL, &status);
    assert_status(status, SUCCESS);
    ck_assert_uint_gt(stats->curr_connections, 0);
    memcached_stat_free(client, stats);
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return EXIT_FAILURE;
    port = (in_port_t)strtoul(argv[1], NULL, 10);
    is_binary = strcmp(argv[2], "binary") == 0;

    TCase *tests = tcase_create(argv[2]);
    tcase_set_timeout(tests, PATIENCE_SECONDS);
    tcase_add_checked_fixture(tests, connect_and_flush, disconnect);
    tcase_add_test(tests, set_get_delete);
    tcase_add_test(tests, conditional_stores);
    tcase_add_test(tests, compare_and_swap);
    tcase_add_test(tests, counters);
    tcase_add_test(tests, touch_sets_the_deadline);
    tcase_add_test(tests, silent_writes_then_multi_get);
    tcase_add_test(tests, large_and_too_large_values);
    tcase_add_test(tests, version_and_stats);

    Suite *suite = suite_create("libmemcached");
    suite_add_tcase(suite, tests);
    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_NORMAL);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
