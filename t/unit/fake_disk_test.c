/* Other tests are only as good as the fake disk is harsh. */
#include <errno.h>
#include <unistd.h>

#include "sim/fake_disk.h"
#include "unit/unit.h"

enum { SEEDS = 200 };

static struct fake_disk *fake;
static struct disk *disk;
static int file;

/* Starts with a file "a" that durably holds "safe". */
static void set_up_seeded(uint64_t seed)
{
    fake = fake_disk_new(seed);
    disk = &fake->disk;
    file = disk->open(disk, "a", DISK_OPEN_EMPTY);
    ck_assert_int_eq(disk->write(disk, file, 0, SLICE("safe")), 0);
    ck_assert_int_eq(disk->sync(disk, file), 0);
    ck_assert_int_eq(disk->sync_directory(disk), 0);
}

static void set_up(void)
{
    set_up_seeded(1);
}

static void tear_down(void)
{
    fake_disk_free(fake);
}

static bool holds(struct slice expected)
{
    return slice_equal(fake_disk_contents(fake, "a"), expected);
}

START_TEST(a_power_cut_keeps_drops_tears_and_garbles)
{
    int kept = 0, dropped = 0, torn = 0, garbled = 0;

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        tear_down();
        set_up_seeded(seed);
        disk->write(disk, file, 4, SLICE(" at risk"));
        ck_assert(fake_disk_power_cut(fake, FAKE_LOSS_RANDOM));

        struct slice left = fake_disk_contents(fake, "a");
        ck_assert_mem_eq(left.bytes, "safe", 4);
        kept += holds(SLICE("safe at risk"));
        dropped += left.length == 4;
        torn += left.length > 4 && left.length < 12;
        garbled += memcmp(left.bytes, "safe at risk", left.length) != 0;
        ck_assert(!fake_disk_power_cut(fake, FAKE_LOSS_RANDOM));
    }
    ck_assert(kept > 0 && dropped > 0 && torn > 0 && garbled > 0);
}
END_TEST

START_TEST(unsynced_names_survive_in_any_combination)
{
    unsigned combinations = 0;

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        tear_down();
        set_up_seeded(seed);
        disk->sync(disk, disk->open(disk, "b", DISK_OPEN_EMPTY));
        disk->remove(disk, "a");
        (void)fake_disk_power_cut(fake, FAKE_LOSS_RANDOM);
        combinations |= 1U << (fake_disk_has_file(fake, "a") + 2 * fake_disk_has_file(fake, "b"));
    }
    ck_assert_uint_eq(combinations, 15);
}
END_TEST

START_TEST(a_second_sync_does_not_make_up_for_a_failed_one)
{
    int lost = 0;

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        tear_down();
        set_up_seeded(seed);
        disk->write(disk, file, 4, SLICE("!"));
        fake_disk_arm(fake, FAKE_FAULT_FAIL_ONCE, FAKE_CALL_SYNC, 1);
        ck_assert_int_eq(disk->sync(disk, file), -EIO);
        ck_assert_int_eq(disk->sync(disk, file), 0);
        ck_assert(holds(SLICE("safe!")));
        (void)fake_disk_power_cut(fake, FAKE_LOSS_KEEP);
        lost += !holds(SLICE("safe!"));
    }
    ck_assert_int_gt(lost, 0);
}
END_TEST

static int works, dones;

static void count_work(struct disk_job *job)
{
    (void)job;
    works++;
}

static void count_done(struct disk_job *job)
{
    (void)job;
    dones++;
}

START_TEST(a_crash_keeps_writes_unsynced_and_forgets_jobs)
{
    struct disk_job job = {.work = count_work, .done = count_done};

    works = dones = 0;
    fake->stepped = true;
    disk->write(disk, file, 4, SLICE("!"));
    disk->submit(disk, &job);
    disk->poll(disk);
    fake->hung = true;
    ck_assert(!fake_disk_step(fake));
    fake->hung = false;
    ck_assert(works == 0 && fake_disk_step(fake) && works == 1 && fake_disk_has_finished(fake));

    fake_disk_crash(fake);
    disk->drain(disk);
    ck_assert(dones == 0 && holds(SLICE("safe!")));
    (void)fake_disk_power_cut(fake, FAKE_LOSS_DROP);
    ck_assert(holds(SLICE("safe")));
}
END_TEST

START_TEST(a_removed_file_takes_room_until_it_is_closed)
{
    fake->capacity_bytes = 6;
    ck_assert_int_eq(disk->write(disk, file, 4, SLICE("1234")), -ENOSPC);
    ck_assert(holds(SLICE("safe12")));
    disk->remove(disk, "a");
    ck_assert_uint_eq(fake->stats.used_bytes, 6);
    disk->close(disk, file);
    ck_assert_uint_eq(fake->stats.used_bytes, 0);
}
END_TEST

static void ignore_fetch(struct disk_fetch *fetch, int result)
{
    (void)fetch;
    ck_assert_int_eq(result, 0);
}

START_TEST(a_cold_page_is_read_from_the_device_once)
{
    struct disk_fetch fetch = {.file = file, .length = 4, .done = ignore_fetch};
    const char *view;
    unsigned char page;

    disk->map(disk, file, DISK_PAGE_BYTES, &view);
    fake_disk_drop_cache(fake, 100);
    for (int round = 0; round < 2; round++) {
        disk->resident(disk, view, 4, &page);
        ck_assert_int_eq(page, round);
        disk->fetch(disk, &fetch);
        disk->poll(disk);
    }
    ck_assert(fake->stats.fetches == 2 && fake->stats.cold_fetches == 1);
}
END_TEST

/* The kernel reports the fault as EFAULT, where a read by this process would kill it. */
START_TEST(a_view_cannot_be_read_after_unmap)
{
    const char *view;
    const char *next_view;
    int ends[2];

    ck_assert_int_eq(pipe(ends), 0);
    disk->map(disk, file, DISK_PAGE_BYTES, &view);
    ck_assert_int_eq(write(ends[1], view, 4), 4);
    disk->unmap(disk, view, DISK_PAGE_BYTES);
    disk->map(disk, file, DISK_PAGE_BYTES, &next_view);
    ck_assert(write(ends[1], view, 4) < 0 && errno == EFAULT);
    close(ends[0]);
    close(ends[1]);
}
END_TEST

UNIT_SUITE(fake_disk, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_power_cut_keeps_drops_tears_and_garbles);
    tcase_add_test(tests, unsynced_names_survive_in_any_combination);
    tcase_add_test(tests, a_second_sync_does_not_make_up_for_a_failed_one);
    tcase_add_test(tests, a_crash_keeps_writes_unsynced_and_forgets_jobs);
    tcase_add_test(tests, a_removed_file_takes_room_until_it_is_closed);
    tcase_add_test(tests, a_cold_page_is_read_from_the_device_once);
    tcase_add_test(tests, a_view_cannot_be_read_after_unmap);
}
