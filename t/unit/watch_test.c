#include <stdlib.h>

#include "base/codec.h"
#include "server/admin/stats_prefix.h"
#include "server/admin/watch.h"
#include "unit/unit.h"

enum { BACKLOG_BYTES = 1024 };

static struct watch watch;
static struct buffer text;
static unsigned wakes;

static void count_wake(struct watcher *watcher)
{
    (void)watcher;
    wakes++;
}

static void set_up(void)
{
    watch_init(&watch, BACKLOG_BYTES);
    wakes = 0;
}

static void tear_down(void)
{
    watch_destroy(&watch);
    buffer_free(&text);
}

static void report(enum command command, struct slice key)
{
    struct request request = {.command = (uint8_t)command, .key = key};

    watch_request(&watch, &request, &(struct reply){.status = STATUS_OK}, 7);
}

static const char *collect(struct watcher *watcher)
{
    buffer_clear(&text);
    watch_collect(&watch, watcher, &text);
    encode_u8(&text, '\0');
    return buffer_slice(&text).bytes;
}

START_TEST(a_watcher_gets_only_its_topics)
{
    struct watcher reads = {.topics = WATCH_FETCHERS, .wake = count_wake};
    struct watcher writes = {.topics = WATCH_MUTATIONS, .wake = count_wake};

    ck_assert(watch_add(&watch, &reads) && watch_add(&watch, &writes));
    report(COMMAND_GET, SLICE("a b\r\n"));
    report(COMMAND_DELETE, SLICE("unwatched"));
    ck_assert_str_eq(strstr(collect(&reads), "gid="),
                     "gid=1 type=item_get key=a%20b%0D%0A status=found clsid=1 cfd=7 size=0\n");
    ck_assert_str_eq(collect(&writes), "");

    watch_remove(&watch, &reads);
    ck_assert(!watch_wants(&watch, WATCH_FETCHERS) && watch_wants(&watch, WATCH_MUTATIONS));
    watch_remove(&watch, &writes);
    ck_assert(!watch_wants(&watch, WATCH_REQUESTS));
}

START_TEST(a_full_backlog_drops_lines_and_says_how_many)
{
    struct watcher watcher = {.topics = WATCH_FETCHERS, .wake = count_wake};

    ck_assert(watch_add(&watch, &watcher));
    for (int i = 0; i < 100; i++)
        report(COMMAND_GET, SLICE("key"));
    ck_assert_uint_eq(wakes, 1);

    struct watch_stats stats = watch_get_stats(&watch);
    const char *lines = collect(&watcher);
    const char *note = strstr(lines, "skipped=");
    ck_assert_int_le(note - lines, BACKLOG_BYTES);
    ck_assert_uint_eq(strtoul(note + strlen("skipped="), NULL, 10), stats.skipped);
    ck_assert_uint_gt(stats.sent, 0);
    ck_assert_uint_eq(stats.sent + stats.skipped, 100);

    report(COMMAND_GET, SLICE("key"));
    ck_assert_uint_eq(wakes, 2);
    ck_assert_ptr_nonnull(strstr(collect(&watcher), "gid=101 "));
    watch_remove(&watch, &watcher);
}

START_TEST(prefixes_are_bounded_and_the_first_keep_counting)
{
    static struct prefixes prefixes;
    struct request request = {.command = COMMAND_SET};
    size_t lines = 0;

    prefixes_init(&prefixes, ':');
    for (int i = 0; i < 4 * PREFIXES_MAX; i++) {
        buffer_clear(&text);
        buffer_printf(&text, "%d:key", i % (2 * PREFIXES_MAX));
        request.key = buffer_slice(&text);
        prefixes_count(&prefixes, &request, &(struct reply){0});
    }
    buffer_clear(&text);
    prefixes_dump(&prefixes, &text);
    encode_u8(&text, '\0');
    for (const char *at = buffer_slice(&text).bytes; (at = strstr(at, " set 2 ")) != NULL; at++)
        lines++;
    ck_assert_uint_eq(lines, PREFIXES_MAX);
    ck_assert_ptr_null(strstr(buffer_slice(&text).bytes, "PREFIX 4096 "));
    prefixes_destroy(&prefixes);
}

UNIT_SUITE(watch, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_watcher_gets_only_its_topics);
    tcase_add_test(tests, a_full_backlog_drops_lines_and_says_how_many);
    tcase_add_test(tests, prefixes_are_bounded_and_the_first_keep_counting);
}
