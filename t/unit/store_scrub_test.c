/* The background scrub: its pace, its memory across restarts, and what it does about damage. */
#include "store/log/format.h"
#include "unit/store_rig.h"

enum {
    KEYS = 4000,
    VALUE_BYTES = 1000,
    PUT_BYTES = FRAME_FIXED_BYTES + 16 + VALUE_BYTES,
    PERIOD_MS = 100 * 1000,
    AT_VERSION = 8,
    AT_VALUE = 500,
};

static struct rig *start_rig(uint64_t period_ms)
{
    struct rig *rig = rig_new(1, 16 * MIB, 32 * MIB);

    rig->config.scrub_period_ms = period_ms;
    rig_start(rig);
    for (uint32_t number = 0; number < KEYS; number++)
        rig_put(rig, number, VALUE_BYTES, 0);
    rig_finalize(rig);
    return rig;
}

static struct scrub_stats scrub_of(const struct rig *rig)
{
    return rig_stats(rig).scrub;
}

static enum store_status status_of(const struct rig *rig)
{
    return store_status(volume_store_at(rig->volume, 0));
}

/* In the record of key 2, which is in the first segment. */
static uint64_t bit_at(uint32_t offset)
{
    return (SEGMENT_HEADER_BYTES + 2 * PUT_BYTES + (uint64_t)offset) * 8;
}

START_TEST(it_reads_the_log_once_in_its_period_and_leaves_the_cache_cold)
{
    struct rig *rig = start_rig(PERIOD_MS);
    uint64_t log_bytes = rig_stats(rig).log_bytes;

    fake_disk_drop_cache(rig->disk, 100);
    rig_wait(rig, PERIOD_MS / 2);
    ck_assert_uint_gt(scrub_of(rig).done_bytes, log_bytes * 4 / 10);
    ck_assert_uint_le(scrub_of(rig).done_bytes, log_bytes * 51 / 100);
    ck_assert(scrub_of(rig).passes == 0 && scrub_of(rig).ended_at == 0);

    rig_wait(rig, PERIOD_MS / 2 + 1000);
    ck_assert(scrub_of(rig).passes == 1 && scrub_of(rig).ended_at >= rig_now(rig) - 2);
    ck_assert_uint_ge(rig->disk->stats.device_bytes, KEYS * PUT_BYTES);
    ck_assert_uint_le(rig->disk->stats.device_bytes, log_bytes * 11 / 10);
    ck_assert_uint_eq(rig->disk->stats.cold_reads + rig->disk->stats.fetches, 0);
    ck_assert_str_eq(rig->log.text, "");
    rig_free(rig);
}
END_TEST

START_TEST(with_no_period_it_does_nothing)
{
    struct rig *rig = start_rig(0);

    rig_wait(rig, 10 * 1000);
    rig_stop(rig);
    ck_assert(rig->disk->stats.device_bytes == 0 && !fake_disk_has_file(rig->disk, "scrub"));
    rig_free(rig);
}
END_TEST

/* With `_i`, no run is long enough to earn a single read. */
START_TEST(it_goes_on_across_restarts)
{
    struct rig *rig = start_rig(PERIOD_MS);
    uint64_t run_ms = _i == 1 ? PERIOD_MS / 50 : PERIOD_MS / 5;

    for (uint64_t passed_ms = 0; scrub_of(rig).ended_at == 0; passed_ms += run_ms) {
        ck_assert_uint_le(passed_ms, 2 * PERIOD_MS);
        rig_wait(rig, run_ms);
        if (_i == 1)
            rig_stop(rig);
        else
            rig_kill(rig);
        rig_start(rig);
    }
    rig_free(rig);
}
END_TEST

START_TEST(a_file_that_is_damaged_or_from_another_moment_raises_no_alarm)
{
    struct rig *rig = start_rig(PERIOD_MS);
    struct rig *other = rig_new(1, 16 * MIB, 32 * MIB);

    other->config.scrub_period_ms = PERIOD_MS;
    rig_start(other);
    for (uint32_t number = 0; number < KEYS; number++)
        rig_put(other, number, VALUE_BYTES + 8, 0);
    rig_wait(other, PERIOD_MS / 4);
    rig_stop(other);
    rig_stop(rig);
    fake_disk_put(rig->disk, "scrub", fake_disk_contents(other->disk, "scrub"));
    if (_i == 1)
        fake_disk_flip_bit(rig->disk, "scrub", 100);

    rig_start(rig);
    rig_wait(rig, PERIOD_MS * 11 / 10);
    ck_assert(scrub_of(rig).passes == 1 && scrub_of(rig).damages == 0);
    ck_assert_uint_eq(rig->log.lines[LOG_LEVEL_ERROR] + rig->log.lines[LOG_LEVEL_WARNING], 0);
    rig_free(other);
    rig_free(rig);
}
END_TEST

START_TEST(it_finds_a_damaged_head_or_value_that_nobody_reads)
{
    struct rig *rig = start_rig(1000);
    struct store_read read;

    fake_disk_flip_bit(rig->disk, rig_file(rig, ".segment", 0), bit_at(_i ? AT_VALUE : AT_VERSION));
    rig_wait(rig, 1500);
    ck_assert(status_of(rig) == STORE_DAMAGED && scrub_of(rig).repairs == 0);
    ck_assert_uint_gt(scrub_of(rig).damages, 0);
    ck_assert(fake_log_has(&rig->log, "000000000002.segment is damaged at offset 2144"));
    ck_assert_int_eq(rig_get(rig, 1, &read), _i ? STORE_HIT : STORE_LOST);
    ck_assert_int_eq(rig_get(rig, 2, &read), STORE_LOST);
    ck_assert_int_eq(rig_get(rig, 3, &read), STORE_HIT);
    rig_free(rig);
}
END_TEST

START_TEST(damage_to_a_header_or_a_dead_value_costs_nothing)
{
    struct rig *rig = start_rig(1000);

    rig_put(rig, 2, VALUE_BYTES, 0);
    fake_disk_flip_bit(rig->disk, rig_file(rig, ".segment", 0), _i ? bit_at(AT_VALUE) : 300);
    rig_wait(rig, 1500);
    ck_assert(status_of(rig) == STORE_READY && scrub_of(rig).damages > 0);
    ck_assert(fake_log_has(&rig->log, "so nothing is lost"));
    rig_free(rig);
}
END_TEST

/* With `_i`, the file has been removed while the volume has it open. */
START_TEST(what_the_device_has_lost_is_written_again_from_the_cache)
{
    struct rig *rig = start_rig(1000);

    if (_i == 1)
        fake_disk_remove(rig->disk, rig_file(rig, ".segment", 0));
    else
        ck_assert(fake_disk_rot_bit(rig->disk, rig_file(rig, ".segment", 0), bit_at(AT_VERSION)));
    rig_wait(rig, 3000);
    ck_assert(scrub_of(rig).damages == 1 && scrub_of(rig).repairs == 1);
    rig_kill(rig);
    fake_disk_power_cut(rig->disk, FAKE_LOSS_DROP);
    rig_start(rig);
    for (uint32_t number = 0; number < KEYS; number++)
        EXPECT(rig_cas(rig, number) == number + 1);
    ck_assert_int_eq(status_of(rig), STORE_READY);
    rig_free(rig);
}
END_TEST

START_TEST(a_value_longer_than_a_read_is_checked_to_its_end)
{
    struct rig *rig = rig_new(1, 16 * MIB, 32 * MIB);

    rig->config.scrub_period_ms = 1000;
    rig_start(rig);
    rig_put(rig, 0, 3 * MIB, 0);
    rig_wait(rig, 2500);
    ck_assert(scrub_of(rig).passes > 0 && scrub_of(rig).damages == 0);
    fake_disk_flip_bit(rig->disk, rig_file(rig, ".segment", 0), 3 * MIB * 8);
    rig_wait(rig, 2500);
    ck_assert_int_eq(status_of(rig), STORE_DAMAGED);
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store_scrub, tests)
{
    tcase_add_test(tests, it_reads_the_log_once_in_its_period_and_leaves_the_cache_cold);
    tcase_add_test(tests, with_no_period_it_does_nothing);
    tcase_add_loop_test(tests, it_goes_on_across_restarts, 0, 2);
    tcase_add_loop_test(tests, a_file_that_is_damaged_or_from_another_moment_raises_no_alarm, 0, 2);
    tcase_add_loop_test(tests, it_finds_a_damaged_head_or_value_that_nobody_reads, 0, 2);
    tcase_add_loop_test(tests, damage_to_a_header_or_a_dead_value_costs_nothing, 0, 2);
    tcase_add_loop_test(tests, what_the_device_has_lost_is_written_again_from_the_cache, 0, 2);
    tcase_add_test(tests, a_value_longer_than_a_read_is_checked_to_its_end);
}
