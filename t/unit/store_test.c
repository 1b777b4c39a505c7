/* What the store's interface promises, one thing at a time. */
#include "unit/store_model.h"

static struct rig *start_rig(uint64_t disk_bytes)
{
    struct rig *rig = rig_new(1, 16 * MIB, disk_bytes);

    rig->config.value_max_bytes = 2 * MIB;
    rig_start(rig);
    return rig;
}

static struct store *only_store(const struct rig *rig)
{
    ck_assert_uint_eq(volume_store_count(rig->volume), 1);
    return volume_store_at(rig->volume, 0);
}

static void put_many(struct rig *rig, uint32_t count, size_t length)
{
    for (uint32_t i = 0; i < count; i++)
        rig_put(rig, i, length, 0);
    rig_finalize(rig);
}

static enum store_result peek(struct rig *rig, uint32_t number)
{
    struct key key = key_of(number);
    struct store_query query = {key_slice(&key), key.hash, rig_now(rig), false};
    struct store_read read;

    return store_peek(rig_store(rig, key.hash), &query, &read);
}

static void do_nothing(struct store_wait *wait)
{
    (void)wait;
}

/* Returns how many reads it took. */
static unsigned warm(struct rig *rig, uint32_t number)
{
    uint64_t hash = key_of(number).hash;
    struct store_wait wait = {do_nothing, 0};
    bool is_warm = store_warm(rig_store(rig, hash), hash, &wait);
    unsigned reads = wait.pending;

    EXPECT(is_warm == (reads == 0));
    rig_work(rig);
    EXPECT(wait.pending == 0 && store_warm(rig_store(rig, hash), hash, &wait));
    return reads;
}

START_TEST(values_of_every_size_survive_a_crash)
{
    static const size_t lengths[] = {0, 1, 7, 8, 4096, 65534, 65535, 65536, MIB, 2 * MIB};
    struct rig *rig = start_rig(32 * MIB);
    struct store_read read;

    for (uint32_t i = 0; i < COUNT_OF(lengths); i++)
        rig_put(rig, i, lengths[i], 0);
    store_write(only_store(rig));
    rig_kill(rig);
    rig_start(rig);
    for (uint32_t i = 0; i < COUNT_OF(lengths); i++) {
        ck_assert_uint_eq(rig_cas(rig, i), i + 1);
        rig_get(rig, i, &read);
        ck_assert_uint_eq(read.item.value.length, lengths[i]);
    }
    rig_free(rig);
}
END_TEST

START_TEST(a_batch_takes_one_write_and_nothing_is_overwritten)
{
    struct rig *rig = start_rig(32 * MIB);
    struct store *store = only_store(rig);
    uint64_t writes = rig->disk->stats.writes;

    for (uint32_t i = 0; i < 32; i++)
        rig_put(rig, i, 256, 0);
    ck_assert_uint_eq(store_progress(store).written, 0);
    ck_assert_int_eq(peek(rig, 0), STORE_ASK_OWNER);
    store_write(store);
    ck_assert_uint_eq(rig->disk->stats.writes, writes + 1);
    ck_assert_uint_eq(store_progress(store).written, 32);
    ck_assert_uint_eq(store_progress(store).synced, 0);
    ck_assert_int_eq(peek(rig, 0), STORE_HIT);
    for (int round = 0; round < 8; round++)
        put_many(rig, 4000, 256);

    ck_assert_uint_eq(rig->disk->stats.scattered_writes, 0);
    rig_free(rig);
}
END_TEST

START_TEST(what_a_get_returned_can_be_appended)
{
    struct rig *rig = start_rig(_i == 0 ? 0 : 32 * MIB);
    struct store_read read;
    uint64_t cas = rig_put(rig, 1, 3000, 0);

    for (int i = 0; i < 200; i++) {
        ck_assert_int_eq(rig_get(rig, 1, &read), STORE_HIT);
        struct record record = {RECORD_PUT, ++rig->version, 0, read.item};
        store_append(only_store(rig), &record, key_of(1).hash);
    }
    ck_assert_uint_eq(rig_cas(rig, 1), cas);
    rig_free(rig);
}
END_TEST

START_TEST(a_get_tells_when_it_was_written_and_whether_it_was_read)
{
    struct rig *rig = start_rig(0);
    struct store_read read;

    rig_wait(rig, 5000);
    uint32_t then = rig_now(rig);
    rig_put(rig, 1, 10, 0);
    rig_put(rig, 2, 10, 0);
    rig_wait(rig, 5000);
    store_mark_read(only_store(rig), key_of(2).hash);
    rig_get(rig, 1, &read);
    ck_assert(read.written_at == then && !read.was_read);
    rig_get(rig, 1, &read);
    ck_assert(read.was_read);
    rig_get(rig, 2, &read);
    ck_assert(read.was_read);
    rig_put(rig, 2, 10, 0);
    rig_get(rig, 2, &read);
    ck_assert(!read.was_read);
    rig_free(rig);
}
END_TEST

START_TEST(a_cold_hit_takes_one_read_and_a_miss_none)
{
    static const size_t lengths[] = {10, 256, 3000, 20000, 300000, 2 * MIB};
    struct rig *rig = start_rig(32 * MIB);
    unsigned reads = 0;

    for (uint32_t i = 0; i < 6; i++)
        rig_put(rig, i, lengths[i], 0);
    rig_finalize(rig);
    for (uint32_t i = 0; i < 6; i++) {
        ck_assert_uint_eq(warm(rig, i), 0);
        fake_disk_drop_cache(rig->disk, 100);
        rig_wait(rig, 400);
        ck_assert_int_eq(peek(rig, i), STORE_ASK_OWNER);
        ck_assert_uint_eq(warm(rig, i), 1);
        ck_assert_int_eq(peek(rig, i), STORE_HIT);
        for (uint32_t j = 0; j < 6; j++)
            warm(rig, j);
    }
    fake_disk_drop_cache(rig->disk, 100);
    rig_wait(rig, 400);
    for (uint32_t i = 6; i < 1000; i++)
        reads += warm(rig, i);
    ck_assert_uint_eq(reads, 0);
    rig_free(rig);
}
END_TEST

START_TEST(more_cold_hits_than_are_copied_at_once_all_have_their_values)
{
    struct rig *rig = start_rig(32 * MIB);
    uint64_t versions[400];

    for (uint32_t i = 0; i < COUNT_OF(versions); i++)
        versions[i] = rig_put(rig, i, 4000 + 20 * i, 0);
    rig_finalize(rig);
    for (int round = 0; round < 2; round++) {
        struct store_wait wait = {do_nothing, 0};

        fake_disk_drop_cache(rig->disk, 100);
        rig_wait(rig, 400);
        for (uint32_t i = 0; i < COUNT_OF(versions); i++)
            ck_assert(!store_warm(only_store(rig), key_of(i).hash, &wait));
        rig->disk->disk.drain(&rig->disk->disk);
        ck_assert_uint_eq(wait.pending, 0);
        for (uint32_t i = 0; i < COUNT_OF(versions); i++)
            ck_assert_uint_eq(rig_cas(rig, i), versions[i]);
    }
    rig_free(rig);
}
END_TEST

START_TEST(keys_with_equal_fingerprints_both_survive)
{
    struct rig *rig = rig_new(1, MIB, 128 * KIB);
    uint32_t twins[2];

    model_twins(0, twins);
    rig_start(rig);
    uint64_t first = rig_put(rig, twins[0], 10, 0);
    rig_finalize(rig);
    fake_disk_drop_cache(rig->disk, 100);
    rig_wait(rig, 200);
    ck_assert_uint_eq(warm(rig, twins[1]), 1); /* so the index really cannot tell them apart */
    ck_assert_uint_eq(rig_cas(rig, twins[1]), 0);

    uint64_t second = rig_put(rig, twins[1], 10, 0);
    ck_assert(rig_cas(rig, twins[0]) == first && rig_cas(rig, twins[1]) == second);
    rig_delete(rig, twins[0]);
    ck_assert(rig_cas(rig, twins[0]) == 0 && rig_cas(rig, twins[1]) == second);
    rig_free(rig);
}
END_TEST

START_TEST(a_wait_ends_even_if_its_store_has_gone)
{
    struct rig *rig = start_rig(32 * MIB);
    struct store_wait wait = {do_nothing, 0};

    put_many(rig, 10, 100);
    fake_disk_drop_cache(rig->disk, 100);
    rig_wait(rig, 200);
    rig->disk->hung = true;
    ck_assert(!store_warm(only_store(rig), key_of(1).hash, &wait));
    store_drop(only_store(rig));
    rig_work(rig);
    rig->disk->hung = false;
    rig_work(rig);
    ck_assert_uint_eq(wait.pending, 0);
    ck_assert_ptr_null(rig_file(rig, ".segment", 0));
    rig_free(rig);
}
END_TEST

START_TEST(a_flush_empties_the_counts_at_once_and_then_the_disk)
{
    struct rig *rig = start_rig(32 * MIB);

    put_many(rig, 20000, 100);
    rig_watermark(rig, only_store(rig), 0, SLICE("just a note"));
    ck_assert_uint_eq(rig_count(rig).items, 20000);
    uint64_t version = rig_watermark(rig, only_store(rig), rig->version + 1, SLICE("flushed"));
    ck_assert(rig_count(rig).items == 0 && rig_count(rig).bytes == 0);
    rig_wait(rig, 2000);
    ck_assert_uint_lt(rig_stored_bytes(rig), 4 * KIB);

    rig_kill(rig);
    rig_start(rig);
    const struct record *watermark = store_watermark(only_store(rig));
    ck_assert(watermark->version == version && watermark->floor == version);
    ck_assert(slice_equal(watermark->item.value, SLICE("flushed")));
    rig_free(rig);
}
END_TEST

START_TEST(expired_items_go_unread_but_not_within_two_seconds)
{
    struct rig *rig = start_rig(_i == 0 ? 0 : 32 * MIB);
    uint32_t deadline = rig_now(rig) + 3;
    struct store_read read;

    for (uint32_t i = 0; i < 20000; i++)
        rig_put(rig, i, 100, deadline);
    rig_wait(rig, 4900);
    ck_assert_int_eq(rig_get(rig, 0, &read), STORE_EXPIRED);
    ck_assert_uint_eq(read.item.deadline, deadline);
    ck_assert_uint_eq(rig_count(rig).items, 20000);
    ck_assert_uint_eq(store_progress(only_store(rig)).purged, 0);

    rig_wait(rig, 200);
    ck_assert_uint_eq(rig_count(rig).items, 0);
    ck_assert_uint_eq(rig_stats(rig).expired_items, 20000);
    ck_assert_uint_eq(rig_stats(rig).log_bytes, 0);
    ck_assert_uint_eq(store_progress(only_store(rig)).purged, 20000);
    rig_free(rig);
}
END_TEST

START_TEST(a_clock_that_goes_back_uncovers_no_older_value)
{
    struct rig *rig = start_rig(MIB);

    put_many(rig, 200, 100);
    for (uint32_t i = 0; i < 200; i += 20)
        rig_put(rig, i, 1000, rig_now(rig) + 1);
    rig->disk->hung = true; /* so that they are swept, but not yet compacted */
    rig_wait(rig, 4000);
    ck_assert_uint_eq(rig_count(rig).items, 190);
    rig->clock.unix_ms -= 60 * 1000;
    rig->disk->hung = false;
    rig_wait(rig, 2000);
    ck_assert_uint_gt(rig_stats(rig).compactions, 0);
    rig_kill(rig);
    rig_start(rig);
    for (uint32_t i = 0; i < 200; i += 20)
        ck_assert_uint_ne(rig_cas(rig, i), i + 1);
    rig_free(rig);
}
END_TEST

START_TEST(nothing_is_garbage_until_its_successor_is_stable)
{
    struct rig *rig = start_rig(32 * MIB);
    struct store *store = only_store(rig);

    put_many(rig, 5000, 100);
    for (uint32_t i = 0; i < 5000; i++)
        rig_delete(rig, i);
    store_write(store);
    store_sync(store);
    for (int tick = 0; tick < 30; tick++) {
        fake_clock_advance(&rig->clock, 100);
        rig_work(rig);
    }
    ck_assert(store_truncate(store, 5000));
    rig_work(rig);
    ck_assert_uint_eq(rig_count(rig).items, 5000);

    put_many(rig, 5000, 100);
    rig_wait(rig, 200);
    ck_assert(!store_truncate(store, 5000));
    ck_assert_int_eq(store_status(store), STORE_READY);
    rig_free(rig);
}
END_TEST

START_TEST(a_merge_keeps_each_floor_and_the_lower_note)
{
    struct rig *rig = start_rig(32 * MIB);
    struct store *lower = only_store(rig);

    put_many(rig, 1000, 100);
    struct store *upper = store_split(lower);
    ck_assert_int_eq(store_status(upper), STORE_LOADING);
    rig_work(rig);
    uint64_t version = rig_watermark(rig, lower, 800, SLICE("lower"));
    rig_watermark(rig, upper, 300, SLICE("upper"));
    store_merge(lower, upper);
    rig_work(rig);
    for (int restarts = 0; restarts < 2; restarts++) {
        const struct record *watermark = store_watermark(only_store(rig));
        ck_assert(watermark->version == version && watermark->floor == 300);
        ck_assert(slice_equal(watermark->item.value, SLICE("lower")));
        ck_assert_uint_eq(store_progress(only_store(rig)).purged, version + 1);
        for (uint32_t i = 0; i < 1000; i++)
            EXPECT((rig_cas(rig, i) != 0) == (i + 1 >= (key_of(i).hash >> 63 ? 300 : 800)));
        rig_kill(rig);
        rig_start(rig);
    }
    rig_free(rig);
}
END_TEST

START_TEST(a_dropped_half_frees_its_share_and_never_returns)
{
    struct rig *rig = start_rig(32 * MIB);

    put_many(rig, 20000, 100);
    uint64_t before = rig_stored_bytes(rig);
    struct store *upper = store_split(only_store(rig));
    struct span span = store_span(upper);
    store_drop(upper);
    store_create(rig->volume, span, 7);
    rig_wait(rig, 200);
    ck_assert_uint_lt(rig_stored_bytes(rig), before * 6 / 10);
    rig_kill(rig);
    rig_start(rig);
    ck_assert_uint_eq(store_progress(volume_store_at(rig->volume, 1)).purged, 7);
    for (uint32_t i = 0; i < 20000; i++)
        EXPECT((rig_cas(rig, i) == 0) == span_has(span, key_of(i).hash));
    rig_free(rig);
}
END_TEST

static void count_item(void *context, const struct store_read *read)
{
    ((uint8_t *)context)[read->item.cas - 1]++;
}

START_TEST(a_listing_gives_each_item_once_while_the_index_grows)
{
    static uint8_t seen[200000];
    struct rig *rig = start_rig(0);
    struct store_wait wait = {do_nothing, 0};
    uint32_t count = 50000;
    unsigned calls = 0;

    put_many(rig, count, 0);
    for (uint64_t hash = 0; calls == 0 || hash != 0; hash++, calls++) {
        EXPECT(store_list(only_store(rig), &hash, &wait, count_item, seen));
        for (int i = 0; i < 200 && count < sizeof seen; i++)
            rig_put(rig, count++, 0, 0);
    }
    for (uint32_t i = 0; i < count; i++)
        EXPECT(seen[i] == 1 || (seen[i] == 0 && i >= 50000));
    ck_assert_uint_gt(calls, 50000 / 400);
    rig_free(rig);
}
END_TEST

/* Overwrites beside a checkpoint of many tables, then counts what a start has to read. */
START_TEST(a_checkpoint_taken_under_load_bounds_recovery)
{
    struct rig *rig = rig_new(1, 16 * MIB, 3 * MIB);
    struct random random = {(uint64_t)_i};
    static uint64_t versions[20000];

    rig->config.evicts = false;
    rig->disk->stepped = true;
    rig_start(rig);
    while (rig_stats(rig).checkpoints < 2) {
        uint32_t number = (uint32_t)random_below(&random, COUNT_OF(versions));
        EXPECT(rig->version < 10 * COUNT_OF(versions));
        EXPECT(rig_make_room(rig, 100));
        versions[number] = rig_put(rig, number, (size_t)random_below(&random, 100), 0);
        if (number % 7 == 0) {
            rig_delete(rig, number);
            versions[number] = 0;
        }
        store_write(only_store(rig));
        store_set_stable(only_store(rig), store_progress(only_store(rig)).synced);
        if (number % 8 == 0)
            rig_turn(rig);
    }
    rig_finalize(rig);
    struct store_count count = rig_count(rig);
    ck_assert_uint_gt(rig_stats(rig).compactions, 0);
    rig_kill(rig);

    fake_disk_drop_cache(rig->disk, 100);
    uint64_t fetches = rig->disk->stats.cold_fetches;
    rig_start(rig);
    ck_assert_ptr_nonnull(rig_file(rig, ".index", 0));
    ck_assert_uint_lt(rig->disk->stats.cold_fetches - fetches, 300);
    ck_assert(rig_count(rig).items == count.items && rig_count(rig).bytes == count.bytes);
    for (uint32_t i = 0; i < COUNT_OF(versions); i++)
        EXPECT(rig_cas(rig, i) == versions[i]);
    ck_assert_str_eq(rig->log.text, "");
    rig_free(rig);
}
END_TEST

START_TEST(a_clean_stop_leaves_nothing_to_replay)
{
    struct rig *rig = start_rig(32 * MIB);

    put_many(rig, 20000, 100);
    rig_stop(rig);
    fake_disk_drop_cache(rig->disk, 100);
    uint64_t fetches = rig->disk->stats.fetches;
    rig_start(rig);
    ck_assert_uint_eq(rig->disk->stats.fetches, fetches);
    ck_assert_uint_eq(rig_count(rig).items, 20000);
    rig_free(rig);
}
END_TEST

START_TEST(a_long_load_logs_its_progress)
{
    struct rig *rig = start_rig(32 * MIB);

    put_many(rig, 20000, 100);
    rig_kill(rig);
    ck_assert(rig_open(rig));
    ck_assert_int_eq(store_status(only_store(rig)), STORE_LOADING);
    for (; store_status(only_store(rig)) == STORE_LOADING; rig_turn(rig))
        fake_clock_advance(&rig->clock, 500);
    ck_assert(fake_log_has(&rig->log, " of 2 MB read"));
    ck_assert(fake_log_has(&rig->log, "loaded 20000 keys"));
    rig_free(rig);
}
END_TEST

START_TEST(an_idle_volume_leaves_the_disk_alone)
{
    struct rig *rig = start_rig(32 * MIB);

    put_many(rig, 20000, 100);
    rig_wait(rig, 3000);
    uint64_t calls = rig->disk->stats.calls - rig->disk->stats.measurements;
    rig_wait(rig, 60 * 1000);
    ck_assert_uint_eq(rig->disk->stats.calls - rig->disk->stats.measurements, calls);
    ck_assert(!volume_work(rig->volume) && !volume_room(rig->volume).growing);
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store, tests)
{
    tcase_add_test(tests, values_of_every_size_survive_a_crash);
    tcase_add_test(tests, a_batch_takes_one_write_and_nothing_is_overwritten);
    tcase_add_loop_test(tests, what_a_get_returned_can_be_appended, 0, 2);
    tcase_add_test(tests, a_get_tells_when_it_was_written_and_whether_it_was_read);
    tcase_add_test(tests, a_cold_hit_takes_one_read_and_a_miss_none);
    tcase_add_test(tests, more_cold_hits_than_are_copied_at_once_all_have_their_values);
    tcase_add_test(tests, keys_with_equal_fingerprints_both_survive);
    tcase_add_test(tests, a_wait_ends_even_if_its_store_has_gone);
    tcase_add_test(tests, a_flush_empties_the_counts_at_once_and_then_the_disk);
    tcase_add_loop_test(tests, expired_items_go_unread_but_not_within_two_seconds, 0, 2);
    tcase_add_test(tests, a_clock_that_goes_back_uncovers_no_older_value);
    tcase_add_test(tests, nothing_is_garbage_until_its_successor_is_stable);
    tcase_add_test(tests, a_merge_keeps_each_floor_and_the_lower_note);
    tcase_add_test(tests, a_dropped_half_frees_its_share_and_never_returns);
    tcase_add_test(tests, a_listing_gives_each_item_once_while_the_index_grows);
    tcase_add_loop_test(tests, a_checkpoint_taken_under_load_bounds_recovery, 0, 2);
    tcase_add_test(tests, a_clean_stop_leaves_nothing_to_replay);
    tcase_add_test(tests, a_long_load_logs_its_progress);
    tcase_add_test(tests, an_idle_volume_leaves_the_disk_alone);
}
