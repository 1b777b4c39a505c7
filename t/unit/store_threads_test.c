/* store_peek() on other threads, against an owner that does everything to the store. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "disk/posix.h"
#include "unit/store_rig.h"

enum {
    READERS = 2,
    WATCHED_KEYS = 512,
    ROUNDS = 6,
    ROUND_WRITES = 5000,
    ROUND_HITS_MIN = 1000,
    RESCUES = 48,
};

struct shared {
    struct rig *rig;
    struct store *store;                     /* the lower one, which is never freed */
    _Atomic uint64_t versions[WATCHED_KEYS]; /* each key has this one, or a later */
    _Atomic uint64_t hits;
    _Atomic bool is_over;
};

struct reader {
    struct reclaim_reader reclaim;
    struct shared *shared;
    pthread_t thread;
    uint64_t wrong;
};

static bool peek_is_right(struct shared *shared, uint32_t number)
{
    struct key key = key_of(number);
    struct store_query query = {key_slice(&key), key.hash, 1, true};
    uint64_t version = atomic_load(&shared->versions[number]);
    struct store_read read;

    store_prefetch(&(struct store_hint){shared->store, key.hash, true}, 1);
    enum store_result result = store_peek(shared->store, &query, &read);
    if (result != STORE_HIT)
        return result == STORE_ASK_OWNER;
    atomic_fetch_add_explicit(&shared->hits, 1, memory_order_relaxed);
    return read.item.cas >= version && slice_equal(read.item.key, query.key) &&
           slice_equal(read.item.value, value_of(read.item.cas, read.item.value.length));
}

static void *keep_reading(void *argument)
{
    struct reader *reader = argument;
    struct shared *shared = reader->shared;

    for (uint32_t number = 0; !atomic_load(&shared->is_over); number++) {
        reclaim_enter(&shared->rig->reclaim, &reader->reclaim);
        reader->wrong += !peek_is_right(shared, number % WATCHED_KEYS);
        reclaim_leave(&reader->reclaim);
        if (number % WATCHED_KEYS == 0)
            sched_yield(); /* on a busy machine, the owner needs its turn */
    }
    return NULL;
}

static void put_watched(struct shared *shared, uint32_t number)
{
    atomic_store(&shared->versions[number], rig_put(shared->rig, number, 200, 0));
}

/* New keys make the index grow and move its entries, and overwrites make garbage. */
static void write_round(struct shared *shared, uint32_t round)
{
    struct rig *rig = shared->rig;
    uint64_t hits = atomic_load(&shared->hits);

    for (uint32_t i = 0; i < ROUND_WRITES; i++) {
        put_watched(shared, i % (i % 8 == 0 ? WATCHED_KEYS : WATCHED_KEYS / 2));
        rig_put(rig, WATCHED_KEYS + round * ROUND_WRITES + i, 0, 0);
        if (i % 2000 == 0)
            rig_finalize(rig);
        for (size_t j = 0; i % 32 == 0 && j < volume_store_count(rig->volume); j++)
            store_write(volume_store_at(rig->volume, j));
    }
    rig_finalize(rig);
    while (atomic_load(&shared->hits) < hits + ROUND_HITS_MIN)
        sched_yield();
}

/* As eviction does: the keys are written again, and then a floor passes their old records. */
static void rescue_and_evict(struct shared *shared)
{
    struct rig *rig = shared->rig;

    for (int i = 0; i < RESCUES; i++) {
        uint64_t floor = rig->version + 1;
        for (uint32_t number = 0; number < WATCHED_KEYS; number++)
            put_watched(shared, number);
        rig_watermark(rig, shared->store, floor, SLICE(""));
        store_write(shared->store);
        if (i % 16 == 0)
            rig_finalize(rig);
    }
}

static void reshape(struct shared *shared, uint32_t round)
{
    struct rig *rig = shared->rig;

    if (round % 3 == 0) {
        store_split(shared->store);
    } else if (round % 3 == 1) {
        store_merge(shared->store, volume_store_at(rig->volume, 1));
    } else {
        rig_put(rig, WATCHED_KEYS, 0, 0);
        ck_assert(store_truncate(shared->store, rig->version - 1));
    }
    rig_work(rig);
}

static void run(struct rig *rig)
{
    struct shared shared = {.rig = rig};
    struct reader readers[READERS];

    rig_start(rig);
    shared.store = volume_store_at(rig->volume, 0);
    for (uint32_t i = 0; i < WATCHED_KEYS; i++)
        put_watched(&shared, i);
    for (struct reader *reader = readers; reader < readers + READERS; reader++) {
        *reader = (struct reader){.shared = &shared};
        reclaim_add_reader(&rig->reclaim, &reader->reclaim);
        ck_assert_int_eq(pthread_create(&reader->thread, NULL, keep_reading, reader), 0);
    }
    for (uint32_t round = 0; round < ROUNDS; round++) {
        write_round(&shared, round);
        reshape(&shared, round);
    }
    rescue_and_evict(&shared);
    atomic_store(&shared.is_over, true);
    for (struct reader *reader = readers; reader < readers + READERS; reader++) {
        ck_assert_int_eq(pthread_join(reader->thread, NULL), 0);
        reclaim_remove_reader(&reader->reclaim);
        ck_assert_uint_eq(reader->wrong, 0);
    }
    ck_assert_uint_gt(rig_stats(rig).compactions, 0);
    rig_stop(rig);
}

START_TEST(peeks_are_right_in_memory)
{
    struct rig *rig = rig_new(1, 4 * MIB, 0);

    run(rig);
    rig_free(rig);
}
END_TEST

static void remove_file(void *context, const char *name)
{
    struct disk *disk = context;
    ck_assert_int_eq(disk->remove(disk, name), 0);
}

START_TEST(peeks_are_right_on_a_real_disk)
{
    char path[] = "/tmp/fawnd-store-XXXXXX";
    struct rig *rig = rig_new(1, 16 * MIB, 0);

    ck_assert_ptr_nonnull(mkdtemp(path));
    struct disk *disk = disk_posix_open(&(struct disk_posix_config){.path = path}, &rig->error);
    ck_assert_msg(disk != NULL, "%s", rig->error.text);
    rig->env.disk = disk;
    rig->config.disk_bytes = 4 * MIB;
    run(rig);
    ck_assert_int_eq(disk->list(disk, remove_file, disk), 0);
    disk_posix_close(disk);
    ck_assert_int_eq(rmdir(path), 0);
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store_threads, tests)
{
    tcase_add_test(tests, peeks_are_right_in_memory);
    tcase_add_test(tests, peeks_are_right_on_a_real_disk);
}
