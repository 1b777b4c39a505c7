#include "chain/versions.h"

#include "sim/fake_clock.h"
#include "sim/fake_disk.h"
#include "sim/fake_log.h"
#include "unit/unit.h"

static struct fake_clock fake_clock;
static struct fake_log fake_log;
static struct fake_disk *fake_disk;
static struct versions versions;

static void start(void)
{
    struct env env = {.clock = &fake_clock.clock, .log = &fake_log.log, .disk = &fake_disk->disk};
    struct error error;

    ck_assert(versions_open(&versions, &env, &error));
}

static void set_up(void)
{
    fake_clock_init(&fake_clock);
    fake_log_init(&fake_log);
    fake_disk = fake_disk_new(1);
    start();
}

static void tear_down(void)
{
    versions_free(&versions);
    fake_disk_free(fake_disk);
}

static uint64_t issue(uint16_t node_number, uint64_t last)
{
    if (versions_prepare(&versions, node_number, last) == 0)
        fake_disk->disk.drain(&fake_disk->disk);

    uint64_t version = versions_prepare(&versions, node_number, last);
    ck_assert_uint_gt(version, last);
    versions_take(&versions, version);
    return version;
}

START_TEST(none_is_issued_before_it_is_reserved)
{
    ck_assert_uint_eq(versions_prepare(&versions, 1, 0), 0);
    issue(1, 0);
    ck_assert_uint_eq(versions_prepare(&versions, 1, UINT64_C(1) << 50), 0);
}
END_TEST

START_TEST(they_rise_through_a_power_cut_that_loses_the_log)
{
    uint64_t before = issue(1, UINT64_C(1) << 50);

    fake_disk_power_cut(fake_disk, FAKE_LOSS_DROP);
    versions_free(&versions);
    start();
    ck_assert_uint_gt(issue(1, 0), before);
}
END_TEST

START_TEST(they_rise_through_the_loss_of_their_file)
{
    uint64_t in_manifest = issue(1, 0);
    uint64_t before = issue(1, in_manifest << 10);

    versions_free(&versions);
    fake_disk_remove(fake_disk, "versions");
    start();
    versions_recover(&versions, in_manifest);
    ck_assert_uint_gt(issue(1, 0), before);
}
END_TEST

START_TEST(two_heads_never_issue_the_same)
{
    issue(1, 0);
    ck_assert_uint_ne(versions_prepare(&versions, 1, 5000), versions_prepare(&versions, 2, 5000));
}
END_TEST

START_TEST(a_failed_reservation_is_reported_and_tried_again)
{
    fake_disk_arm(fake_disk, FAKE_FAULT_FAIL_ONCE, FAKE_CALL_SYNC, 1);
    versions_save(&versions, false);
    fake_disk->disk.drain(&fake_disk->disk);
    ck_assert(fake_log_has(&fake_log, "versions"));
    ck_assert_uint_eq(versions_prepare(&versions, 1, 0), 0);

    versions_save(&versions, false);
    issue(1, 0);
    ck_assert(!versions.failed);
}
END_TEST

START_TEST(the_dirty_flag_counts_only_while_the_device_is_sure_to_have_it)
{
    versions_save(&versions, true);
    ck_assert(!versions.durably_dirty);
    fake_disk->disk.drain(&fake_disk->disk);
    ck_assert(versions.durably_dirty);

    fake_disk_power_cut(fake_disk, FAKE_LOSS_DROP);
    versions_free(&versions);
    start();
    ck_assert(versions.is_dirty && versions.durably_dirty);
    versions_save(&versions, false);
    ck_assert(!versions.durably_dirty);
}
END_TEST

UNIT_SUITE(versions, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, none_is_issued_before_it_is_reserved);
    tcase_add_test(tests, the_dirty_flag_counts_only_while_the_device_is_sure_to_have_it);
    tcase_add_test(tests, they_rise_through_a_power_cut_that_loses_the_log);
    tcase_add_test(tests, they_rise_through_the_loss_of_their_file);
    tcase_add_test(tests, two_heads_never_issue_the_same);
    tcase_add_test(tests, a_failed_reservation_is_reported_and_tried_again);
}
