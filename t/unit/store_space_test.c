/* Volumes at their limits. */
#include "store/cuckoo/cuckoo.h"
#include "unit/store_rig.h"

static struct rig *start_rig(uint64_t bytes, bool on_disk, bool evicts, size_t value_max_bytes)
{
    struct rig *rig = rig_new(1, on_disk ? 64 * MIB : bytes, on_disk ? bytes : 0);

    rig->config.evicts = evicts;
    rig->config.value_max_bytes = value_max_bytes;
    rig_start(rig);
    return rig;
}

/* As a chain does. Returns false if there is no room. */
static bool admit(struct rig *rig, uint32_t number, size_t length, uint32_t deadline)
{
    if (!rig_make_room(rig, length))
        return false;
    rig_put(rig, number, length, deadline);
    if (rig->version % 16 == 0 || length > KIB) {
        rig_evict(rig);
        for (size_t i = 0; i < volume_store_count(rig->volume); i++) {
            struct store *store = volume_store_at(rig->volume, i);
            store_write(store);
            store_set_stable(store, store_progress(store).synced);
        }
        rig_turn(rig);
    }
    return true;
}

static uint32_t fill(struct rig *rig, uint32_t first, size_t length)
{
    uint32_t number = first;

    while (admit(rig, number, length, 0))
        number++;
    return number - first;
}

static uint64_t used_bytes(const struct rig *rig)
{
    if (rig->disk != NULL)
        return rig->disk->stats.peak_used_bytes;
    return rig_stats(rig).log_bytes + rig_stats(rig).index_bytes;
}

static void split_all(struct rig *rig)
{
    for (size_t i = volume_store_count(rig->volume); i > 0; i--)
        store_split(volume_store_at(rig->volume, i - 1));
    rig_work(rig);
}

START_TEST(the_index_takes_under_ten_bytes_a_key_and_loses_none)
{
    enum { KEYS = 2 * 1000 * 1000 };
    struct reclaim reclaim;
    struct cuckoo_shared home = {.pool = {.page_bytes = 4096}, .reclaim = &reclaim, .tag_bits = 22};
    struct random random = {1};
    struct cuckoo index;
    unsigned false_matches = 0;

    reclaim_init(&reclaim);
    cuckoo_init(&index, &home, WHOLE_RING);
    cuckoo_reset(&index, 33);
    for (uint64_t key = 1; key <= KEYS; key++) {
        cuckoo_insert(&index, random_next(&random), key);
        reclaim_collect(&reclaim);
        EXPECT(key < KEYS / 4 || home.pool.used_bytes * 10 <= key * 96);
    }
    random.state = 1;
    for (uint64_t key = 1; key <= KEYS + KEYS / 4; key++) {
        uint64_t hash = random_next(&random);
        uint64_t payload = 0;
        struct table_probe probe;
        table_probe(cuckoo_table(&index, hash), hash, &probe);
        while (probe_next(&probe, &payload) != NULL && payload != key)
            false_matches += key > KEYS;
        EXPECT(key > KEYS || payload == key);
    }
    ck_assert_uint_lt(false_matches, KEYS / 4 / 1000);
    cuckoo_retire(&index);
    reclaim_collect(&reclaim);
    ck_assert(home.keys == 0 && home.pool.used_bytes == 0);
    pool_free(&home.pool);
}
END_TEST

START_TEST(a_volume_of_terabytes_can_be_addressed)
{
    uint64_t bytes = (uint64_t)8 << 40;
    struct rig *rig = rig_new(1, 64 * MIB, bytes);

    rig->disk->capacity_bytes = 2 * bytes;
    rig_start(rig);
    ck_assert_uint_gt(volume_room(rig->volume).bytes,
                      (sizeof(void *) < 8 ? 1024 * MIB : bytes) / 10 * 9);
    ck_assert_uint_le(rig_stats(rig).index_bytes, 32 * MIB);
    rig_free(rig);
}
END_TEST

START_TEST(sixty_four_megabytes_hold_730000_small_items)
{
    struct rig *rig = start_rig(64 * MIB, false, true, MIB);

    for (uint32_t i = 0; i < 900 * 1000; i++) {
        EXPECT(admit(rig, i, 32, 0));
        EXPECT(i % 1000 != 0 || used_bytes(rig) <= 63 * MIB);
        EXPECT(i < 800 * 1000 || rig_count(rig).items >= 730 * 1000);
    }

    /* The index gives its share back when items become large. */
    for (uint32_t i = 0; i < 200; i++)
        EXPECT(admit(rig, i, MIB, 0));
    rig_wait(rig, 10 * 1000);
    ck_assert_uint_lt(rig_stats(rig).index_bytes, MIB);
    ck_assert_uint_ge(rig_count(rig).items, 50);
    rig_free(rig);
}
END_TEST

START_TEST(a_value_may_take_half_of_the_volume)
{
    struct rig *rig = start_rig(2 * MIB, _i == 1, true, MIB);

    for (uint32_t round = 0; round < 3; round++) {
        for (uint32_t i = 1; i < 20000; i++)
            EXPECT(admit(rig, i, 100, 0));
        ck_assert_uint_gt(rig_count(rig).items, 10000);
        for (int again = 0; again < 2; again++) {
            ck_assert(admit(rig, 0, MIB, 0));
            ck_assert_uint_ne(rig_cas(rig, 0), 0);
            ck_assert_uint_le(used_bytes(rig), 2 * MIB);
        }
    }
    rig_free(rig);
}
END_TEST

START_TEST(eviction_takes_the_oldest_unread_items_of_all_stores)
{
    struct rig *rig = start_rig(4 * MIB, _i == 1, true, KIB);
    uint32_t count = 60000;

    for (uint32_t i = 0; i < count; i++) {
        if (i == 5000 || i == 10000)
            split_all(rig);
        EXPECT(admit(rig, i, 200, 0));
        EXPECT(i < 100 || rig_cas(rig, i % 100) != 0);
    }
    uint32_t kept = (uint32_t)rig_count(rig).items;
    ck_assert_uint_gt(kept * 240, 4 * MIB * 85 / 100);
    for (uint32_t i = 100; i < count; i++) {
        EXPECT(i < count - kept * 9 / 10 || rig_cas(rig, i) != 0);
        EXPECT(i > count - kept * 11 / 10 || rig_cas(rig, i) == 0);
    }
    ck_assert_uint_le(used_bytes(rig), 4 * MIB);
    rig_free(rig);
}
END_TEST

START_TEST(expired_items_go_before_any_is_evicted)
{
    struct rig *rig = start_rig(4 * MIB, _i == 1, true, KIB);

    for (uint32_t i = 0; i < 14000; i++)
        EXPECT(admit(rig, i, 200, i % 2 == 0 ? 0 : rig_now(rig) + 1));
    fake_clock_advance(&rig->clock, 4000);
    for (uint32_t i = 14000; i < 19000; i++)
        EXPECT(admit(rig, i, 200, 0));
    for (uint32_t i = 0; i < 14000; i += 2)
        EXPECT(rig_cas(rig, i) != 0);
    rig_free(rig);
}
END_TEST

START_TEST(a_full_index_is_a_full_store)
{
    struct rig *rig = rig_new(1, 256 * KIB, 64 * MIB);

    rig->config.evicts = _i == 1;
    rig_start(rig);
    uint64_t keys = volume_room(rig->volume).keys;
    ck_assert_uint_gt(keys, 256 * KIB / 12);
    for (uint32_t i = 0; i < 2 * keys; i++) {
        EXPECT(admit(rig, i, 8, 0) == (rig->config.evicts || i < keys));
        EXPECT(i < keys || rig_count(rig).items > keys * 9 / 10);
    }
    rig_finalize(rig);
    ck_assert_uint_le(rig_stats(rig).index_bytes, 256 * KIB);
    rig_free(rig);
}
END_TEST

START_TEST(lowering_the_memory_limit_evicts_and_raising_it_makes_room)
{
    struct rig *rig = start_rig(8 * MIB, false, true, KIB);

    for (uint32_t i = 0; i < 10000; i++)
        EXPECT(admit(rig, i, 1000, 0));
    volume_set_memory_limit(rig->volume, 4 * MIB);
    ck_assert(admit(rig, 0, 1000, 0));
    ck_assert_uint_le(used_bytes(rig), 4 * MIB);
    ck_assert_uint_gt(used_bytes(rig), 3 * MIB);
    volume_set_memory_limit(rig->volume, 32 * MIB);
    for (uint32_t i = 0; i < 20000; i++)
        EXPECT(admit(rig, i, 1000, 0));
    ck_assert_uint_eq(rig_count(rig).items, 20000);
    rig_free(rig);
}
END_TEST

static void remove_key(struct rig *rig, uint32_t number)
{
    for (int tries = 0; volume_room(rig->volume).spare_bytes < 128; tries++) {
        EXPECT(tries < 100 && volume_room(rig->volume).growing);
        rig_finalize(rig);
    }
    rig_delete(rig, number);
}

/* With empty values a delete is as large as its put, so only purging it gains anything. */
START_TEST(without_eviction_a_full_store_refuses_until_there_are_deletes)
{
    size_t length = _i / 2 == 0 ? 0 : 500;
    struct rig *rig = start_rig(MIB, _i % 2 == 1, false, KIB);
    uint32_t count = fill(rig, 0, length);

    ck_assert_uint_gt(rig_count(rig).bytes + rig_stats(rig).index_bytes, MIB * 9 / 10);
    rig_wait(rig, 3000);
    ck_assert(!volume_room(rig->volume).growing);

    for (uint32_t i = 0; i < 50; i++)
        remove_key(rig, i * (count / 50));
    ck_assert_uint_ge(fill(rig, count, length), 30);
    for (uint32_t i = 0; i < count + 100; i++)
        remove_key(rig, i * 7919 % (count + 100));
    ck_assert_uint_ge(fill(rig, 2 * count, length), count * 95 / 100);
    ck_assert_uint_le(used_bytes(rig), MIB);
    rig_free(rig);
}
END_TEST

/* In memory, on disk, and on disk with a second start that repeats the mistake. */
START_TEST(a_limit_cut_by_more_than_half_evicts_only_as_records_are_appended)
{
    struct rig *rig = start_rig(32 * MIB, _i > 0, true, KIB);
    uint32_t count = 8000;

    for (uint32_t i = 0; i < count; i++)
        EXPECT(admit(rig, i, 1000, 0));
    if (rig->disk == NULL)
        volume_set_memory_limit(rig->volume, 2 * MIB);
    for (int start = 0; start < _i; start++) {
        rig_stop(rig);
        rig->config.disk_bytes = 2 * MIB;
        rig_start(rig);
    }
    ck_assert(fake_log_has(&rig->log, "evicted as clients write"));
    for (uint32_t written = 1; written <= count; written++) {
        EXPECT(admit(rig, count + written, 1000, 0));
        EXPECT(rig_count(rig).items + written >= count);
    }
    ck_assert_uint_le(rig_stats(rig).log_bytes, 2 * MIB);
    ck_assert_uint_gt(rig_stats(rig).log_bytes, MIB);
    rig_free(rig);
}
END_TEST

START_TEST(keys_beyond_a_lowered_limit_are_evicted_only_as_records_are_appended)
{
    struct rig *rig = start_rig(32 * MIB, true, true, KIB);
    uint32_t count = 40000;

    for (uint32_t i = 0; i < count; i++)
        EXPECT(admit(rig, i, 10, 0));
    rig_stop(rig);
    rig->config.memory_bytes = 128 * KIB;
    rig_start(rig);
    ck_assert(fake_log_has(&rig->log, "holds 40000 keys"));
    ck_assert(volume_limit(rig->volume).is_exceeded);
    for (uint32_t written = 1; written <= count; written++) {
        EXPECT(admit(rig, count + written, 10, 0));
        EXPECT(rig_count(rig).items + written + written / 8 >= count);
    }
    ck_assert_uint_le(rig_count(rig).items, volume_limit(rig->volume).keys);
    ck_assert(!volume_limit(rig->volume).is_exceeded);
    rig_free(rig);
}
END_TEST

START_TEST(a_store_over_a_lowered_limit_still_takes_deletes)
{
    struct rig *rig = start_rig(2 * MIB, _i == 1, false, KIB);
    uint32_t count = fill(rig, 0, 200);

    if (rig->disk == NULL) {
        volume_set_memory_limit(rig->volume, MIB);
    } else {
        rig_stop(rig);
        rig->config.disk_bytes = MIB;
        rig_start(rig);
        ck_assert(fake_log_has(&rig->log, "more than --store-size allows"));
    }
    ck_assert(!admit(rig, count, 200, 0));
    for (uint32_t i = 0; i < count * 3 / 4; i++)
        remove_key(rig, i * 7919 % count);
    ck_assert_uint_gt(fill(rig, count, 200), count / 8);
    ck_assert_uint_le(rig_stats(rig).log_bytes, MIB);
    rig_free(rig);
}
END_TEST

START_TEST(the_largest_record_can_be_made_room_for)
{
    struct rig *rig = start_rig(MIB, _i == 1, true, MIB);

    for (uint32_t i = 0; i < 10000; i++)
        EXPECT(admit(rig, i, 100, 0));
    uint64_t largest_bytes = volume_room(rig->volume).largest_bytes;
    ck_assert_uint_gt(largest_bytes, MIB * 3 / 4);
    ck_assert(admit(rig, 0, (size_t)largest_bytes - 128, 0));
    ck_assert_uint_le(used_bytes(rig), MIB);
    rig_free(rig);
}
END_TEST

START_TEST(a_disk_smaller_than_the_store_gets_a_warning)
{
    struct rig *rig = rig_new(1, MIB, 8 * MIB);

    rig->disk->capacity_bytes = 4 * MIB;
    rig_start(rig);
    ck_assert(fake_log_has(&rig->log, "lower --store-size"));
    rig_free(rig);
}
END_TEST

START_TEST(a_full_store_can_split_and_merge)
{
    struct rig *rig = start_rig(MIB, true, false, KIB);
    uint32_t count = fill(rig, 0, 200);
    struct store_count before = rig_count(rig);

    split_all(rig);
    split_all(rig);
    ck_assert_uint_eq(rig_count(rig).bytes, before.bytes);
    store_merge(volume_store_at(rig->volume, 2), volume_store_at(rig->volume, 3));
    rig_finalize(rig);
    for (uint32_t i = 0; i < count; i++)
        EXPECT(rig_cas(rig, i) == i + 1);
    ck_assert_uint_le(used_bytes(rig), MIB);
    rig_free(rig);
}
END_TEST

START_TEST(write_amplification_is_at_most_2_5_at_70_percent)
{
    const uint32_t bytes = 3 * MIB;
    struct rig *rig = start_rig(bytes, true, true, KIB);
    uint32_t count = bytes * 7 / 10 / 296;
    struct random random = {1};

    for (uint32_t i = 0; i < count; i++)
        EXPECT(admit(rig, i, 256, 0));
    for (int half = 0; half < 2; half++) {
        struct volume_stats before = rig_stats(rig);
        for (uint32_t i = 0; i < 5 * (bytes / 296); i++)
            EXPECT(admit(rig, (uint32_t)random_below(&random, count), 256, 0));
        struct volume_stats after = rig_stats(rig);
        uint64_t appended = after.appended_bytes - before.appended_bytes;
        uint64_t extra = after.compacted_bytes - before.compacted_bytes + after.checkpoint_bytes -
                         before.checkpoint_bytes;
        ck_assert_uint_le((appended + extra) * 100 / appended, 250);
    }
    ck_assert_uint_eq(rig_count(rig).items, count);
    ck_assert_uint_le(used_bytes(rig), bytes);
    rig_free(rig);
}
END_TEST

START_TEST(a_large_dead_value_is_reclaimed_beside_a_small_live_segment)
{
    struct rig *rig = start_rig(128 * KIB, _i == 1, true, 8 * KIB);

    rig_put(rig, 1, 300, 0);
    rig_put(rig, 2, 8 * KIB, rig_now(rig) + 1);
    rig_put(rig, 1, 300, 0);
    rig_put(rig, 3, 8 * KIB, rig_now(rig) + 1);
    rig_wait(rig, 4000);
    ck_assert_uint_lt(rig_stats(rig).log_bytes, 2 * KIB);
    ck_assert_uint_lt(rig_stats(rig).compactions, 5);
    rig_free(rig);
}
END_TEST

START_TEST(the_small_segments_of_many_restarts_are_joined)
{
    struct rig *rig = start_rig(64 * MIB, true, true, KIB);

    for (uint32_t i = 0; i < 100; i++) {
        rig_put(rig, i, 10, 0);
        rig_stop(rig);
        rig_start(rig);
        rig_finalize(rig);
    }
    ck_assert_uint_eq(rig_count(rig).items, 100);
    ck_assert_ptr_null(rig_file(rig, "", 24));
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store_space, tests)
{
    tcase_add_test(tests, the_index_takes_under_ten_bytes_a_key_and_loses_none);
    tcase_add_test(tests, a_volume_of_terabytes_can_be_addressed);
    tcase_add_test(tests, sixty_four_megabytes_hold_730000_small_items);
    tcase_add_loop_test(tests, a_value_may_take_half_of_the_volume, 0, 2);
    tcase_add_loop_test(tests, eviction_takes_the_oldest_unread_items_of_all_stores, 0, 2);
    tcase_add_loop_test(tests, expired_items_go_before_any_is_evicted, 0, 2);
    tcase_add_loop_test(tests, a_full_index_is_a_full_store, 0, 2);
    tcase_add_test(tests, lowering_the_memory_limit_evicts_and_raising_it_makes_room);
    tcase_add_loop_test(tests, without_eviction_a_full_store_refuses_until_there_are_deletes, 0, 4);
    tcase_add_loop_test(tests, a_limit_cut_by_more_than_half_evicts_only_as_records_are_appended, 0,
                        3);
    tcase_add_test(tests, keys_beyond_a_lowered_limit_are_evicted_only_as_records_are_appended);
    tcase_add_loop_test(tests, a_store_over_a_lowered_limit_still_takes_deletes, 0, 2);
    tcase_add_loop_test(tests, the_largest_record_can_be_made_room_for, 0, 2);
    tcase_add_test(tests, a_disk_smaller_than_the_store_gets_a_warning);
    tcase_add_test(tests, a_full_store_can_split_and_merge);
    tcase_add_test(tests, write_amplification_is_at_most_2_5_at_70_percent);
    tcase_add_loop_test(tests, a_large_dead_value_is_reclaimed_beside_a_small_live_segment, 0, 2);
    tcase_add_test(tests, the_small_segments_of_many_restarts_are_joined);
}
