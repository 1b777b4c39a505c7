/* Both ends of the hot-key cache: the front's slots and the head's grants. */
#include "front/hot.h"

#include "base/random.h"
#include "kv/grants.h"
#include "sim/fake_clock.h"
#include "unit/unit.h"

enum { HASH = 1234, OLD_VERSION = 10, NEW_VERSION = 20 };

static struct hot_cache cache;
static struct fake_clock fake_clock;
static const struct request get = {.command = COMMAND_GET, .key = {"key", 3}};

static void set_up(void)
{
    cache = (struct hot_cache){0};
    fake_clock_init(&fake_clock);
}

static void tear_down(void)
{
    hot_free(&cache);
}

static void cache_the_key(void)
{
    while (!hot_count(&cache, &get, HASH, fake_clock.steady_ms)) {
    }
    hot_keep(&cache, get.key, HASH, &(struct reply){.value = SLICE("value")}, fake_clock.steady_ms);
}

START_TEST(an_answer_lasts_as_long_as_its_grant)
{
    cache_the_key();
    fake_clock_advance(&fake_clock, GRANT_MS - 1);
    ck_assert(slice_equal(hot_find(&cache, &get, HASH, &fake_clock.clock)->value, SLICE("value")));
    fake_clock_advance(&fake_clock, 1);
    ck_assert_ptr_null(hot_find(&cache, &get, HASH, &fake_clock.clock));
}
END_TEST

START_TEST(an_answer_is_only_for_plain_gets_of_its_key)
{
    struct request other = get;

    cache_the_key();
    other.options = REQUEST_TOUCH;
    ck_assert_ptr_null(hot_find(&cache, &other, HASH, &fake_clock.clock));
    other = get;
    other.key = SLICE("kex");
    ck_assert_ptr_null(hot_find(&cache, &other, HASH, &fake_clock.clock));
}
END_TEST

START_TEST(a_uniform_load_has_no_hot_key)
{
    struct random random = {1};
    unsigned asked = 0;

    for (int i = 0; i < 100000; i++)
        asked += hot_count(&cache, &get, random_below(&random, 10000), 1);
    ck_assert_uint_eq(asked, 0);
}
END_TEST

static struct grants quiet_grants(void)
{
    struct grants grants = {0};

    grants_age(&grants, OLD_VERSION);
    grants_age(&grants, NEW_VERSION);
    return grants;
}

START_TEST(a_key_that_was_just_written_gets_no_grant)
{
    struct grants grants = quiet_grants();

    ck_assert(!grants_give(&grants, HASH, NEW_VERSION, 1000));
    ck_assert(grants_give(&grants, HASH, OLD_VERSION, 1000));
}
END_TEST

START_TEST(a_write_waits_out_one_grant_and_no_more)
{
    struct grants grants = quiet_grants();

    ck_assert(grants_give(&grants, HASH, OLD_VERSION, 1000));
    ck_assert_uint_eq(grants_drain_key(&grants, HASH + 1, 1001), 1001);
    ck_assert_uint_eq(grants_drain_key(&grants, HASH, 1001), 1000 + GRANT_HOLD_MS);
    ck_assert(!grants_give(&grants, HASH, OLD_VERSION, 1000 + GRANT_HOLD_MS));
    ck_assert(!grants_give(&grants, HASH + GRANT_SLOTS, OLD_VERSION, 1002));
}
END_TEST

START_TEST(a_watermark_waits_out_all_grants_and_no_more)
{
    struct grants grants = quiet_grants();

    ck_assert(grants_give(&grants, HASH, OLD_VERSION, 1000));
    ck_assert_uint_eq(grants_drain_all(&grants, 1001), 1000 + GRANT_HOLD_MS);
    ck_assert(!grants_give(&grants, HASH + 1, OLD_VERSION, 1000 + GRANT_HOLD_MS));
}
END_TEST

UNIT_SUITE(hot, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, an_answer_lasts_as_long_as_its_grant);
    tcase_add_test(tests, an_answer_is_only_for_plain_gets_of_its_key);
    tcase_add_test(tests, a_uniform_load_has_no_hot_key);
    tcase_add_test(tests, a_key_that_was_just_written_gets_no_grant);
    tcase_add_test(tests, a_write_waits_out_one_grant_and_no_more);
    tcase_add_test(tests, a_watermark_waits_out_all_grants_and_no_more);
}
