#include "cluster/expiry_clock.h"
#include "sim/fake_clock.h"
#include "sim/fake_disk.h"
#include "sim/fake_log.h"
#include "unit/unit.h"

#define START_MS FAKE_CLOCK_START_UNIX_MS
#define HOUR_MS INT64_C(3600000)

enum { BOOT = 7, OTHER_BOOT = 8, MINUTE_MS = 60000 };

static struct fake_clock machine;
static struct fake_log lines;
static struct fake_disk *disk;
static struct expiry_clock expiry;

static void open_clock(uint64_t boot_id)
{
    struct env env = {.clock = &machine.clock, .log = &lines.log, .disk = &disk->disk};
    struct error error;

    ck_assert_msg(expiry_clock_open(&expiry, &env, boot_id, &error), "%s", error.text);
}

static void pass(uint64_t elapsed_ms, enum clock_role role)
{
    fake_clock_advance(&machine, elapsed_ms);
    expiry_clock_tick(&expiry, role);
    disk->disk.drain(&disk->disk);
}

static void step_wall_clock(int64_t by_ms)
{
    machine.unix_ms += (uint64_t)by_ms;
}

static uint64_t shown_ms(void)
{
    return clock_unix_ms(&expiry.clock);
}

static void reboot(uint64_t downtime_ms, int64_t step_ms)
{
    machine.steady_ms = 1000;
    step_wall_clock((int64_t)downtime_ms + step_ms);
    open_clock(OTHER_BOOT);
}

static void set_up(void)
{
    fake_clock_init(&machine);
    fake_log_init(&lines);
    disk = fake_disk_new(1);
    open_clock(BOOT);
    expiry_clock_trust(&expiry);
    pass(0, CLOCK_SOLE_MEMBER);
}

static void tear_down(void)
{
    expiry_clock_free(&expiry);
    fake_disk_free(disk);
}

static int64_t step_of(int loop)
{
    return loop == 0 ? HOUR_MS : -HOUR_MS;
}

START_TEST(a_step_changes_only_the_lead)
{
    step_wall_clock(step_of(_i));
    pass(100, CLOCK_SOLE_MEMBER);
    ck_assert_uint_eq(shown_ms(), START_MS + 100);
    ck_assert_int_eq(expiry_clock_lead_seconds(&expiry), -step_of(_i) / 1000);
    ck_assert(fake_log_has(&lines, _i == 0 ? "3600 s forward" : "3600 s back"));
}
END_TEST

START_TEST(a_restart_in_the_same_boot_is_exact)
{
    fake_clock_advance(&machine, 5000);
    step_wall_clock(step_of(_i));
    open_clock(BOOT);
    ck_assert(expiry_clock_is_trusted(&expiry));
    ck_assert_uint_eq(shown_ms(), START_MS + 5000);
}
END_TEST

START_TEST(a_reboot_keeps_an_earlier_step_and_counts_the_downtime)
{
    step_wall_clock(step_of(_i));
    pass(100, CLOCK_SOLE_MEMBER);
    reboot(20000, 0);
    pass(1000, CLOCK_SOLE_MEMBER);
    ck_assert_uint_eq(shown_ms(), START_MS + 21100);
}
END_TEST

START_TEST(a_wall_clock_that_went_back_while_off_brings_nothing_back)
{
    pass(MINUTE_MS, CLOCK_SOLE_MEMBER);
    pass(MINUTE_MS - 1, CLOCK_SOLE_MEMBER);
    uint64_t before_ms = shown_ms();
    reboot(20000, -HOUR_MS);
    expiry_clock_trust(&expiry);
    ck_assert_uint_eq(shown_ms(), before_ms + 1);
}
END_TEST

START_TEST(a_clean_stop_loses_no_time_to_a_wall_clock_that_went_back)
{
    pass(3000, CLOCK_SOLE_MEMBER);
    expiry_clock_stop(&expiry);
    disk->disk.drain(&disk->disk);
    reboot(20000, -HOUR_MS);
    expiry_clock_trust(&expiry);
    ck_assert_uint_eq(shown_ms(), START_MS + 3000);
}
END_TEST

START_TEST(nothing_expires_by_a_guess_until_another_node_has_been_heard)
{
    reboot(20000, HOUR_MS);
    pass(MINUTE_MS, CLOCK_MEMBER);
    ck_assert(!expiry_clock_is_trusted(&expiry));
    ck_assert_uint_eq(shown_ms(), START_MS);

    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_TRUSTED, START_MS + 80000});
    ck_assert_uint_eq(shown_ms(), START_MS + 80000);
}
END_TEST

START_TEST(the_earlier_of_two_guesses_wins)
{
    reboot(20000, HOUR_MS);
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_DOUBTED, START_MS});
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_GUESSED, START_MS + 20000});
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_GUESSED, START_MS + 2 * HOUR_MS});
    pass(999, CLOCK_MEMBER);
    ck_assert(!expiry_clock_is_trusted(&expiry));
    pass(1, CLOCK_MEMBER);
    ck_assert_uint_eq(shown_ms(), START_MS + 21000);
}
END_TEST

START_TEST(bystanders_do_not_vouch_for_each_other)
{
    reboot(20000, HOUR_MS);
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_DOUBTED, START_MS + HOUR_MS});
    pass(MINUTE_MS, CLOCK_BYSTANDER);
    ck_assert(!expiry_clock_is_trusted(&expiry));

    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_UNTOLD, 0});
    pass(100, CLOCK_BYSTANDER);
    ck_assert(expiry_clock_is_trusted(&expiry));
}
END_TEST

START_TEST(a_trusted_clock_follows_only_a_trusted_one_that_is_ahead)
{
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_TRUSTED, START_MS - HOUR_MS});
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_GUESSED, START_MS + HOUR_MS});
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_UNTOLD, 0});
    ck_assert_uint_eq(shown_ms(), START_MS);
    expiry_clock_hear(&expiry, (struct clock_reading){CLOCK_TRUSTED, START_MS + 300});
    ck_assert_uint_eq(shown_ms(), START_MS + 300);
}
END_TEST

UNIT_SUITE(expiry_clock, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, a_step_changes_only_the_lead, 0, 2);
    tcase_add_loop_test(tests, a_restart_in_the_same_boot_is_exact, 0, 2);
    tcase_add_loop_test(tests, a_reboot_keeps_an_earlier_step_and_counts_the_downtime, 0, 2);
    tcase_add_test(tests, a_wall_clock_that_went_back_while_off_brings_nothing_back);
    tcase_add_test(tests, a_clean_stop_loses_no_time_to_a_wall_clock_that_went_back);
    tcase_add_test(tests, nothing_expires_by_a_guess_until_another_node_has_been_heard);
    tcase_add_test(tests, the_earlier_of_two_guesses_wins);
    tcase_add_test(tests, bystanders_do_not_vouch_for_each_other);
    tcase_add_test(tests, a_trusted_clock_follows_only_a_trusted_one_that_is_ahead);
}
