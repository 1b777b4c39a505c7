#include "unit/store_rig.h"

#include <stdio.h>

#include "base/hash.h"
#include "base/memory.h"
#include "base/reserve.h"

enum {
    TICK_MS = 100,
    TURNS_MAX = 200 * 1000,
    ROOM_ATTEMPTS_MAX = 10 * 1000,
};

void rig_fail(const char *file, int line, const char *condition)
{
    ck_abort_msg("%s:%d: expected %s", file, line, condition);
}

struct rig *rig_new(uint64_t seed, uint64_t memory_bytes, uint64_t disk_bytes)
{
    struct rig *rig = memory_aligned(sizeof *rig);

    reclaim_init(&rig->reclaim);
    fake_clock_init(&rig->clock);
    fake_log_init(&rig->log);
    rig->disk = disk_bytes == 0 ? NULL : fake_disk_new(seed);
    rig->env = (struct env){
        .clock = &rig->clock.clock,
        .log = &rig->log.log,
        .disk = rig->disk == NULL ? NULL : &rig->disk->disk,
        .random = {seed},
    };
    rig->config = (struct volume_config){
        .env = &rig->env,
        .reclaim = &rig->reclaim,
        .hash_secret = RIG_SECRET,
        .memory_bytes = memory_bytes,
        .disk_bytes = disk_bytes,
        .value_max_bytes = KIB,
        .evicts = true,
    };
    return rig;
}

void rig_free(struct rig *rig)
{
    if (rig->volume != NULL)
        rig_kill(rig);
    if (rig->disk != NULL) {
        EXPECT(rig->disk->stats.open_files == 0 && rig->disk->stats.views == 0);
        fake_disk_free(rig->disk);
    }
    free(rig);
}

static void close_volume(struct rig *rig)
{
    if (rig->volume != NULL)
        volume_free(rig->volume);
    rig->volume = NULL;
    if (rig->env.disk != NULL)
        reserve_close(rig->env.disk);
}

bool rig_open(struct rig *rig)
{
    if (rig->env.disk != NULL)
        reserve_open(rig->env.disk);
    rig->volume = volume_open(&rig->config, &rig->error);
    if (rig->volume == NULL)
        close_volume(rig);
    return rig->volume != NULL;
}

void rig_start(struct rig *rig)
{
    if (!rig_open(rig))
        ck_abort_msg("%s", rig->error.text);
    if (volume_store_count(rig->volume) == 0)
        store_create(rig->volume, WHOLE_RING, 0);
    rig_work(rig);
    for (size_t i = 0; i < volume_store_count(rig->volume); i++) {
        struct store *store = volume_store_at(rig->volume, i);
        EXPECT(store_status(store) != STORE_LOADING);
        rig->version = max_u64(rig->version, store_progress(store).last);
    }
}

void rig_stop(struct rig *rig)
{
    volume_shut_down(rig->volume);
    close_volume(rig);
}

void rig_kill(struct rig *rig)
{
    if (rig->disk != NULL)
        fake_disk_crash(rig->disk);
    close_volume(rig);
}

bool rig_turn(struct rig *rig)
{
    bool is_busy = volume_work(rig->volume);

    reclaim_collect(&rig->reclaim);
    if (rig->env.disk == NULL)
        return is_busy;
    if (rig->disk == NULL) {
        rig->env.disk->drain(rig->env.disk);
        return volume_work(rig->volume) || is_busy;
    }
    is_busy |= fake_disk_step(rig->disk) || fake_disk_has_finished(rig->disk);
    rig->env.disk->poll(rig->env.disk);
    return is_busy;
}

void rig_work(struct rig *rig)
{
    for (unsigned turns = 0, idle = 0; idle < 2; turns++) {
        EXPECT(turns < TURNS_MAX);
        idle = rig_turn(rig) ? 0 : idle + 1;
    }
}

void rig_finalize(struct rig *rig)
{
    for (int pass = 0; pass < 2; pass++) {
        for (size_t i = 0; i < volume_store_count(rig->volume); i++) {
            struct store *store = volume_store_at(rig->volume, i);
            if (store_status(store) == STORE_LOADING)
                continue;
            store_write(store);
            store_sync(store);
            store_set_stable(store, store_progress(store).synced);
        }
        rig_work(rig);
    }
}

void rig_wait(struct rig *rig, uint64_t elapsed_ms)
{
    for (uint64_t passed_ms = 0; passed_ms < elapsed_ms; passed_ms += TICK_MS) {
        fake_clock_advance(&rig->clock, TICK_MS);
        rig_finalize(rig);
    }
}

uint32_t rig_now(const struct rig *rig)
{
    return clock_unix_seconds(&rig->clock.clock);
}

struct store *rig_store(const struct rig *rig, uint64_t hash)
{
    for (size_t i = 0; i < volume_store_count(rig->volume); i++) {
        if (span_has(store_span(volume_store_at(rig->volume, i)), hash))
            return volume_store_at(rig->volume, i);
    }
    return NULL;
}

struct store_count rig_count(const struct rig *rig)
{
    struct store_count total = {0};

    for (size_t i = 0; i < volume_store_count(rig->volume); i++) {
        struct store_count count = store_count(volume_store_at(rig->volume, i));
        total.items += count.items;
        total.bytes += count.bytes;
    }
    return total;
}

struct volume_stats rig_stats(const struct rig *rig)
{
    struct volume_stats stats;

    volume_get_stats(rig->volume, &stats);
    return stats;
}

uint64_t rig_stored_bytes(const struct rig *rig)
{
    return rig->disk->stats.used_bytes - rig_stats(rig).reserve_bytes;
}

const char *rig_file(const struct rig *rig, const char *suffix, size_t nth)
{
    for (size_t i = 0; i < fake_disk_file_count(rig->disk); i++) {
        const char *name = fake_disk_file_name(rig->disk, i);
        if (strstr(name, RESERVE_NAME) == NULL && strlen(name) >= strlen(suffix) &&
            strcmp(name + strlen(name) - strlen(suffix), suffix) == 0 && nth-- == 0)
            return name;
    }
    return NULL;
}

struct key key_of(uint32_t number)
{
    struct key key = {.text = "key:000000000000", .length = 16};

    for (size_t at = key.length; number > 0; number /= 10)
        key.text[--at] = (char)('0' + number % 10);
    key.hash = hash_key(RIG_SECRET, key_slice(&key));
    return key;
}

struct slice key_slice(const struct key *key)
{
    return (struct slice){key->text, key->length};
}

struct slice value_of(uint64_t seed, size_t length)
{
    static _Thread_local char small[4 * KIB];
    static struct buffer large;
    char *bytes = length + 8 <= sizeof small ? small : buffer_reserve(&large, length + 8);

    for (size_t at = 0; at < length; at += 8)
        store_u64(bytes + at, (seed + at) * 0x9e3779b97f4a7c15);
    return (struct slice){bytes, length};
}

static uint64_t append(struct rig *rig, uint32_t number, struct record record)
{
    struct key key = key_of(number);

    record.item.key = key_slice(&key);
    record.version = record.item.cas = ++rig->version;
    store_append(rig_store(rig, key.hash), &record, key.hash);
    return record.version;
}

uint64_t rig_put(struct rig *rig, uint32_t number, size_t length, uint32_t deadline)
{
    struct item item = {.value = value_of(rig->version + 1, length), .deadline = deadline};
    return append(rig, number, (struct record){.kind = RECORD_PUT, .item = item});
}

uint64_t rig_delete(struct rig *rig, uint32_t number)
{
    return append(rig, number, (struct record){.kind = RECORD_DELETE});
}

uint64_t rig_watermark(struct rig *rig, struct store *store, uint64_t floor, struct slice note)
{
    struct record record = {RECORD_WATERMARK, ++rig->version, floor, {.value = note}};

    store_append(store, &record, 0);
    return record.version;
}

enum store_result rig_get(struct rig *rig, uint32_t number, struct store_read *read)
{
    struct key key = key_of(number);
    struct store_query query = {key_slice(&key), key.hash, rig_now(rig), true};

    return store_get(rig_store(rig, key.hash), &query, read);
}

uint64_t rig_cas(struct rig *rig, uint32_t number)
{
    struct store_read read;

    if (rig_get(rig, number, &read) != STORE_HIT)
        return 0;
    EXPECT(slice_equal(read.item.value, value_of(read.item.cas, read.item.value.length)));
    return read.item.cas;
}

bool rig_next(struct rig *rig, struct store_cursor *cursor, struct store_entry *entry)
{
    for (unsigned turns = 0;; turns++) {
        enum store_step step = store_cursor_next(cursor, entry);
        if (step == STORE_STEP_RECORD || step == STORE_STEP_END)
            return step == STORE_STEP_RECORD;
        EXPECT(turns < TURNS_MAX);
        if (step == STORE_STEP_WAIT)
            rig_turn(rig);
    }
}

bool rig_evict(struct rig *rig)
{
    struct store *store;
    struct store_entry entry;
    uint64_t floor;

    if (!volume_victim(rig->volume, &store, &floor))
        return false;
    store_write(store);

    struct store_cursor *cursor = store_cursor_open(store, STORE_SCAN_LIVE, 0, floor);
    while (rig_next(rig, cursor, &entry)) {
        if (!entry.was_read)
            continue;
        entry.record.version = ++rig->version;
        store_append(store, &entry.record, entry.hash);
    }
    store_cursor_close(cursor);
    rig_watermark(rig, store, floor, SLICE(""));
    return true;
}

bool rig_make_room(struct rig *rig, size_t length)
{
    struct record record = {.version = 1,
                            .item = {.key = SLICE("0123456789abcdef"), .value.length = length}};
    size_t bytes = store_record_bytes(&record);

    for (unsigned attempt = 0;; attempt++) {
        struct room room = volume_room(rig->volume);
        if (room.bytes >= bytes && room.keys > 0)
            return true;
        EXPECT(attempt < ROOM_ATTEMPTS_MAX);
        volume_demand(rig->volume, bytes);
        if (!volume_room(rig->volume).growing)
            return false;
        rig_evict(rig);
        rig_finalize(rig);
    }
}
