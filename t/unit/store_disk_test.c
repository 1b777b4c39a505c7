/* Volumes on file systems that are too small, that fill up, or whose syncs fail. */
#include "base/reserve.h"
#include "unit/store_rig.h"

enum { VALUE_BYTES = 1000 };

static struct rig *new_rig(uint64_t store_bytes, bool evicts)
{
    struct rig *rig = rig_new(1, 16 * MIB, store_bytes);

    rig->config.evicts = evicts;
    return rig;
}

static struct store *only_store(const struct rig *rig)
{
    return volume_store_at(rig->volume, 0);
}

/* As a chain does, for as long as a client would wait. Returns false if there is no room. */
static bool admit(struct rig *rig, uint32_t number)
{
    for (unsigned waited_ms = 0; volume_room(rig->volume).bytes < 2 * VALUE_BYTES;
         waited_ms += 10) {
        volume_demand(rig->volume, 2 * VALUE_BYTES);
        if (waited_ms == 5000)
            return false;
        rig_evict(rig);
        fake_clock_advance(&rig->clock, 10);
        rig_finalize(rig);
    }
    EXPECT(store_status(only_store(rig)) == STORE_READY);
    rig_put(rig, number, VALUE_BYTES, 0);
    store_write(only_store(rig));
    rig_turn(rig);
    return true;
}

static void put_range(struct rig *rig, uint32_t first, uint32_t end)
{
    for (uint32_t number = first; number < end; number++)
        EXPECT(admit(rig, number));
    rig_wait(rig, 200);
}

static void expect_range(struct rig *rig, uint32_t first, uint32_t end)
{
    for (uint32_t number = first; number < end; number++)
        EXPECT(rig_cas(rig, number) != 0);
}

/* With `_i`, the limit is a quota, of which the file system's figures say nothing. */
START_TEST(the_room_that_there_is_becomes_the_limit)
{
    struct rig *rig = new_rig(100 * 1024 * (uint64_t)MIB, true);

    rig->disk->capacity_bytes = 8 * MIB;
    rig->disk->is_quota = _i == 1;
    rig_start(rig);
    put_range(rig, 0, 20000);
    expect_range(rig, 16000, 20000);
    ck_assert_uint_lt(rig_stats(rig).capacity_bytes, 9 * MIB);
    ck_assert_uint_gt(rig_stats(rig).capacity_bytes, 7 * MIB);
    ck_assert_uint_eq(rig->log.lines[LOG_LEVEL_ERROR], 0);
    /* A limit that is known beforehand is never run into. */
    ck_assert(_i == 1 || rig->disk->stats.faults == 0);

    rig->disk->capacity_bytes = 200 * 1024 * (uint64_t)MIB;
    rig_wait(rig, 1000);
    ck_assert_uint_eq(rig_stats(rig).capacity_bytes, rig_stats(rig).configured_bytes);
    put_range(rig, 20000, 30000);
    expect_range(rig, 16000, 30000);
    rig_free(rig);
}
END_TEST

START_TEST(the_limit_of_the_moment_is_not_kept_as_the_store_size)
{
    struct rig *rig = new_rig(32 * MIB, true);

    rig->disk->capacity_bytes = 8 * MIB;
    rig_start(rig);
    rig_stop(rig);
    fake_disk_make_room(rig->disk);
    rig->config.disk_bytes = 0;
    rig_start(rig);
    ck_assert_uint_eq(rig_stats(rig).capacity_bytes, 32 * MIB);
    rig_free(rig);
}
END_TEST

START_TEST(a_disk_that_fills_while_nobody_writes_names_no_victim)
{
    struct rig *rig = new_rig(32 * MIB, true);

    rig_start(rig);
    put_range(rig, 0, 10000);
    fake_disk_fill(rig->disk, 0);
    rig_wait(rig, 60 * 1000);
    ck_assert_uint_lt(rig_stats(rig).capacity_bytes, 16 * MIB);
    ck_assert(!rig_evict(rig));
    put_range(rig, 10000, 10200);
    expect_range(rig, 0, 10200);
    rig_free(rig);
}
END_TEST

START_TEST(a_vast_store_that_holds_little_evicts_little_when_its_disk_fills)
{
    struct rig *rig = new_rig(100 * 1024 * (uint64_t)MIB, true);

    rig->disk->capacity_bytes = 2 * rig->config.disk_bytes;
    rig_start(rig);
    put_range(rig, 0, 30000);
    fake_disk_fill(rig->disk, 0);
    rig_wait(rig, 200);
    put_range(rig, 30000, 33000);
    ck_assert_uint_lt(rig_count(rig).items, 33000);
    expect_range(rig, 6000, 33000);
    rig_free(rig);
}
END_TEST

START_TEST(a_large_value_is_not_admitted_on_the_strength_of_an_old_measurement)
{
    struct rig *rig = new_rig(256 * MIB, true);

    rig->config.value_max_bytes = 32 * MIB;
    rig_start(rig);
    rig_wait(rig, 200);
    fake_disk_fill(rig->disk, 0);
    ck_assert_uint_gt(volume_room(rig->volume).bytes, 32 * MIB);
    volume_expect(rig->volume, 32 * MIB);
    ck_assert_uint_lt(volume_room(rig->volume).bytes, rig_stats(rig).reserve_bytes);
    rig_free(rig);
}
END_TEST

START_TEST(eviction_slows_down_while_another_writer_takes_what_it_frees)
{
    struct rig *rig = new_rig(32 * MIB, true);

    rig_start(rig);
    put_range(rig, 0, 20000);
    fake_disk_fill(rig->disk, 0);
    for (unsigned waited_ms = 0; waited_ms < 5000; waited_ms += 10) {
        volume_demand(rig->volume, 4 * MIB);
        rig_evict(rig);
        store_write(only_store(rig));
        store_set_stable(only_store(rig), store_progress(only_store(rig)).synced);
        for (int turn = 0; turn < 20; turn++) {
            rig_turn(rig);
            fake_disk_fill(rig->disk, 0);
        }
        fake_clock_advance(&rig->clock, 10);
    }
    ck_assert_uint_lt(rig_count(rig).items, 20000);
    expect_range(rig, 10000, 20000);
    rig_free(rig);
}
END_TEST

START_TEST(a_volume_with_no_room_at_all_stalls_and_resumes)
{
    struct rig *rig = new_rig(32 * MIB, false);

    rig_start(rig);
    put_range(rig, 0, 100);
    fake_disk_remove(rig->disk, RESERVE_NAME);
    fake_disk_fill(rig->disk, VALUE_BYTES / 2);
    uint64_t version = rig_put(rig, 100, VALUE_BYTES, 0);
    rig_wait(rig, 5000);
    ck_assert(rig_stats(rig).is_stalled && store_status(only_store(rig)) == STORE_FAILED);
    ck_assert_uint_eq(store_progress(only_store(rig)).written, version - 1);
    ck_assert_uint_eq(rig->log.lines[LOG_LEVEL_ERROR], 1);
    expect_range(rig, 0, 100);

    fake_disk_make_room(rig->disk);
    rig_wait(rig, 1000);
    ck_assert_int_eq(store_status(only_store(rig)), STORE_READY);
    ck_assert_uint_eq(store_progress(only_store(rig)).synced, version);
    ck_assert_uint_gt(rig_stats(rig).reserve_bytes, MIB);
    rig_kill(rig);
    fake_disk_power_cut(rig->disk, FAKE_LOSS_DROP);
    rig_start(rig);
    expect_range(rig, 0, 101);
    rig_free(rig);
}
END_TEST

START_TEST(a_lack_of_inodes_evicts_only_when_it_lasts_and_only_what_frees_one)
{
    struct rig *rig = new_rig(32 * MIB, true);

    rig_start(rig);
    put_range(rig, 0, 1000);
    rig->disk->files_max = fake_disk_file_count(rig->disk);
    put_range(rig, 1000, 1400);
    ck_assert_uint_eq(rig_count(rig).items, 1400);
    put_range(rig, 1400, 10000);
    expect_range(rig, 9500, 10000);

    rig_watermark(rig, only_store(rig), rig->version + 1, SLICE(""));
    rig->disk->files_max = 0;
    rig_wait(rig, 2000);
    ck_assert(!rig_evict(rig));
    rig_free(rig);
}
END_TEST

/* As a release without a reserve leaves a disk that it has filled. */
START_TEST(a_start_with_no_reserve_on_a_full_disk_gives_up_its_checkpoint_and_evicts)
{
    struct rig *rig = new_rig(32 * MIB, true);

    rig_start(rig);
    put_range(rig, 0, 10000);
    rig_stop(rig);
    ck_assert_ptr_nonnull(rig_file(rig, ".index", 0));
    fake_disk_remove(rig->disk, RESERVE_NAME);
    fake_disk_fill(rig->disk, 0);
    rig_start(rig);
    expect_range(rig, 9000, 10000);
    rig_wait(rig, 2000);
    put_range(rig, 10000, 15000);
    expect_range(rig, 7000, 15000);
    rig_free(rig);
}
END_TEST

/* The sync is armed to fail until it has left the device without some of the records. */
static struct rig *fail_a_sync(int error)
{
    for (uint64_t seed = 1;; seed++) {
        struct rig *rig = rig_new(seed, 16 * MIB, 32 * MIB);

        rig_start(rig);
        put_range(rig, 0, 10);
        for (uint32_t number = 10; number < 20; number++)
            rig_put(rig, number, VALUE_BYTES, 0);
        store_write(only_store(rig));
        rig->disk->fault_error = error;
        fake_disk_arm(rig->disk, FAKE_FAULT_FAIL_ONCE, FAKE_CALL_SYNC, 1);
        store_sync(only_store(rig));
        rig_work(rig);
        ck_assert_int_eq(store_status(only_store(rig)), STORE_FAILED);
        if (!fake_disk_device_has(rig->disk, rig_file(rig, ".segment", 0)))
            return rig;
        rig_free(rig);
    }
}

/* With `_i` it failed for lack of room, and needs no restart. */
START_TEST(what_a_failed_sync_left_only_in_the_cache_is_written_again)
{
    struct rig *rig = fail_a_sync(_i == 1 ? ENOSPC : EIO);

    if (_i == 0) {
        ck_assert(!volume_shut_down(rig->volume));
        rig_kill(rig);
        rig_start(rig);
    }
    rig_wait(rig, 1000);
    ck_assert(fake_log_has(&rig->log, "had not reached the device"));
    put_range(rig, 20, 30);
    rig_stop(rig);
    fake_disk_power_cut(rig->disk, FAKE_LOSS_DROP);
    rig_start(rig);
    expect_range(rig, 0, 30);
    ck_assert_int_eq(store_status(only_store(rig)), STORE_READY);
    rig_free(rig);
}
END_TEST

START_TEST(page_tables_are_freed_only_where_few_pages_are_left)
{
    struct rig *rig = new_rig(32 * MIB, true);

    rig_start(rig);
    put_range(rig, 0, 10000);
    fake_disk_drop_cache(rig->disk, 20);
    rig_wait(rig, 10 * 1000);
    ck_assert_uint_eq(rig->disk->stats.remaps, 0);
    fake_disk_drop_cache(rig->disk, 100);
    rig_wait(rig, 10 * 1000);
    ck_assert_uint_eq(rig->disk->stats.remaps, rig->disk->stats.views);
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store_disk, tests)
{
    tcase_add_loop_test(tests, the_room_that_there_is_becomes_the_limit, 0, 2);
    tcase_add_test(tests, the_limit_of_the_moment_is_not_kept_as_the_store_size);
    tcase_add_test(tests, a_disk_that_fills_while_nobody_writes_names_no_victim);
    tcase_add_test(tests, a_vast_store_that_holds_little_evicts_little_when_its_disk_fills);
    tcase_add_test(tests, a_large_value_is_not_admitted_on_the_strength_of_an_old_measurement);
    tcase_add_test(tests, eviction_slows_down_while_another_writer_takes_what_it_frees);
    tcase_add_test(tests, a_lack_of_inodes_evicts_only_when_it_lasts_and_only_what_frees_one);
    tcase_add_test(tests, a_volume_with_no_room_at_all_stalls_and_resumes);
    tcase_add_test(tests,
                   a_start_with_no_reserve_on_a_full_disk_gives_up_its_checkpoint_and_evicts);
    tcase_add_loop_test(tests, what_a_failed_sync_left_only_in_the_cache_is_written_again, 0, 2);
    tcase_add_test(tests, page_tables_are_freed_only_where_few_pages_are_left);
}
