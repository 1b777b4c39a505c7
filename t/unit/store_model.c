#include "unit/store_model.h"

#include "base/memory.h"
#include "base/reserve.h"
#include "store/log/format.h"

enum {
    KEYS = 192,
    TWIN_PAIRS = KEYS / 6,
    TWIN_BITS = 28,
    TWIN_CANDIDATES = 200 * 1000,
    DEPTH_MAX = 3,
    LARGE_BYTES = 10 * KIB, /* more than two segments */
    STALL_TURNS_MAX = 1000,
    VERSIONS_MAX = 1 << 16,
    CELL_BITS = DEPTH_MAX, /* the ring has a cell for each of the smallest stores */
    CELLS = 1 << CELL_BITS,
};

/* What a key holds from `version` on. */
struct state {
    uint64_t version;
    uint64_t put_version; /* 0 for nothing */
    uint64_t cas;
    uint32_t length;
    uint32_t deadline;
    uint32_t flags;
    uint8_t marks;
};

struct history {
    struct key key;
    struct state *states;
    size_t count;
    struct state copied; /* by the follower */
};

struct model {
    struct rig *rig;
    struct random random;
    struct history keys[KEYS];
    size_t length_max;
    bool shares_disk;
    struct store_progress promised[CELLS];
    uint64_t stable[CELLS];
    bool is_used[VERSIONS_MAX]; /* a version that is taken back is free again */

    /* Keeps a copy of one store, as a replica would. */
    struct store *followed;
    struct store_cursor *follower;
    uint64_t followed_to;
};

static int compare_u64(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

void model_twins(size_t nth, uint32_t twins[2])
{
    static uint32_t pairs[TWIN_PAIRS][2];
    static size_t count;

    if (count == 0) {
        uint64_t *sorted = memory_zeroed(TWIN_CANDIDATES, sizeof *sorted);
        for (uint32_t i = 0; i < TWIN_CANDIDATES; i++)
            sorted[i] = key_of(KEYS + i).hash >> (64 - TWIN_BITS) << 32 | (KEYS + i);
        qsort(sorted, TWIN_CANDIDATES, sizeof *sorted, compare_u64);
        for (size_t i = 1; i < TWIN_CANDIDATES && count < TWIN_PAIRS; i++) {
            if (sorted[i] >> 32 != sorted[i - 1] >> 32)
                continue;
            pairs[count][0] = (uint32_t)sorted[i - 1];
            pairs[count++][1] = (uint32_t)sorted[i++];
        }
        free(sorted);
    }
    EXPECT(nth < count);
    memcpy(twins, pairs[nth], sizeof pairs[nth]);
}

static uint64_t below(struct model *model, uint64_t bound)
{
    return random_below(&model->random, bound);
}

struct model *model_new(struct rig *rig, uint64_t seed)
{
    struct model *model = memory_zeroed(1, sizeof *model);

    model->rig = rig;
    model->random.state = seed;
    model->length_max = (size_t)64 << below(model, 5);
    for (uint32_t i = 0; i < KEYS; i++) {
        uint32_t twins[2] = {i, i};
        if (i < 2 * TWIN_PAIRS)
            model_twins(i / 2, twins);
        model->keys[i].key = key_of(twins[i % 2]);
    }
    return model;
}

static void unfollow(struct model *model)
{
    if (model->follower != NULL)
        store_cursor_close(model->follower);
    model->follower = NULL;
    model->followed = NULL;
}

void model_free(struct model *model)
{
    unfollow(model);
    for (size_t i = 0; i < KEYS; i++)
        free(model->keys[i].states);
    rig_free(model->rig);
    free(model);
}

/* The model. */

static struct state state_of(const struct history *history)
{
    return history->count == 0 ? (struct state){0} : history->states[history->count - 1];
}

static bool is_live(const struct model *model, struct state state)
{
    return state.put_version != 0 && (state.deadline == 0 || state.deadline > rig_now(model->rig));
}

static void remember(struct history *history, struct state state)
{
    history->states = memory_resize(history->states, history->count + 1, sizeof state);
    history->states[history->count++] = state;
}

static void roll_back(struct model *model, struct span span, uint64_t last)
{
    for (struct history *history = model->keys; history < model->keys + KEYS; history++) {
        while (span_has(span, history->key.hash) && state_of(history).version > last) {
            model->is_used[state_of(history).put_version] = false;
            history->count--;
        }
    }
}

static size_t cell_of(uint64_t hash)
{
    return (size_t)(hash >> (64 - CELL_BITS));
}

static void promise(struct model *model, struct span span, struct store_progress progress)
{
    for (size_t cell = cell_of(span.first); cell <= cell_of(span_last(span)); cell++)
        model->promised[cell] = progress;
}

static void note_progress(struct model *model)
{
    for (size_t i = 0; i < volume_store_count(model->rig->volume); i++) {
        struct store *store = volume_store_at(model->rig->volume, i);
        if (store_status(store) == STORE_READY)
            promise(model, store_span(store), store_progress(store));
    }
}

static bool has_failed(const struct model *model)
{
    for (size_t i = 0; i < volume_store_count(model->rig->volume); i++) {
        if (store_status(volume_store_at(model->rig->volume, i)) != STORE_READY)
            return true;
    }
    return false;
}

/* A full disk. */

static bool is_stalled(const struct model *model)
{
    return rig_stats(model->rig).is_stalled;
}

/* Nothing may be acknowledged while the volume is stalled, and it must resume once it has room. */
static void end_stall(struct model *model)
{
    struct rig *rig = model->rig;

    for (uint64_t turns = below(model, 8); turns > 0 && is_stalled(model); turns--) {
        EXPECT(has_failed(model));
        fake_clock_advance(&rig->clock, 200);
        rig_turn(rig);
    }
    fake_disk_make_room(rig->disk);
    for (unsigned turns = 0; is_stalled(model); turns++) {
        EXPECT(turns < STALL_TURNS_MAX);
        fake_clock_advance(&rig->clock, 100);
        rig_turn(rig);
    }
}

static void change_room(struct model *model)
{
    struct fake_disk *disk = model->rig->disk;
    uint64_t choice = below(model, 8);

    fake_disk_make_room(disk);
    if (choice < 2 && fake_disk_has_file(disk, RESERVE_NAME))
        fake_disk_remove(disk, RESERVE_NAME);
    if (choice < 4)
        fake_disk_fill(disk, below(model, 2) * below(model, 16 * KIB));
    else if (choice == 4)
        disk->files_max = fake_disk_file_count(disk);
    disk->is_quota = below(model, 4) == 0;
}

void model_share_disk(struct model *model)
{
    model->shares_disk = true;
}

/* Reading. */

static void check_item(struct state state, const struct item *item)
{
    EXPECT(item->cas == state.cas && item->flags == state.flags && item->marks == state.marks);
    EXPECT(item->deadline == state.deadline);
    EXPECT(slice_equal(item->value, value_of(state.cas, state.length)));
}

static void check_key(struct model *model, const struct history *history)
{
    const struct key *key = &history->key;
    struct store_query query = {key_slice(key), key->hash, rig_now(model->rig),
                                below(model, 8) == 0};
    struct store *store = rig_store(model->rig, key->hash);
    struct state state = state_of(history);
    struct store_read read;
    enum store_result result = store_peek(store, &query, &read);

    if (result == STORE_ASK_OWNER || below(model, 2) == 0)
        result = store_get(store, &query, &read);
    EXPECT(result != STORE_LOST && (result == STORE_HIT) == is_live(model, state));
    EXPECT(read.depends >= state.version && read.depends <= store_progress(store).last);
    if (result == STORE_HIT)
        check_item(state, &read.item);
}

static void check_keys(struct model *model)
{
    for (size_t i = 0; i < KEYS; i++)
        check_key(model, &model->keys[i]);
}

static struct history *history_of(struct model *model, struct slice key)
{
    struct history *history = model->keys;

    for (; !slice_equal(key, key_slice(&history->key)); history++)
        EXPECT(history + 1 < model->keys + KEYS);
    return history;
}

/* Following. */

static struct state state_from(const struct record *record)
{
    const struct item *item = &record->item;

    if (record->kind != RECORD_PUT)
        return (struct state){.version = record->version};
    return (struct state){
        record->version, record->version, item->cas,  (uint32_t)item->value.length,
        item->deadline,  item->flags,     item->marks};
}

/* Starts from nothing, or from a copy that ends as far back as the store allows. */
static void follow(struct model *model, struct store *store)
{
    struct store_progress progress = store_progress(store);
    bool is_fresh =
        progress.purged == 0 || progress.purged > progress.written || below(model, 2) == 0;

    unfollow(model);
    model->followed = store;
    model->followed_to = is_fresh ? 0 : progress.purged;
    model->follower = store_cursor_open(store, STORE_SCAN_LOG, model->followed_to, UINT64_MAX);
    for (struct history *history = model->keys; history < model->keys + KEYS; history++) {
        history->copied = (struct state){0};
        for (size_t i = 0; i < history->count && history->states[i].version <= model->followed_to;
             i++)
            history->copied = history->states[i];
    }
}

static void copy_record(struct model *model, const struct store_entry *entry)
{
    const struct record *record = &entry->record;

    EXPECT(record->version > model->followed_to);
    model->followed_to = record->version;
    if (record->kind == RECORD_WATERMARK) {
        for (size_t i = 0; i < KEYS; i++) {
            if (model->keys[i].copied.put_version < record->floor)
                model->keys[i].copied = (struct state){0};
        }
        return;
    }
    struct history *history = history_of(model, record->item.key);
    EXPECT(entry->hash == history->key.hash && span_has(store_span(model->followed), entry->hash));
    history->copied = state_from(record);
    if (record->kind == RECORD_PUT)
        check_item(history->copied, &record->item);
}

/* Returns false at the end of the log, where the copy must be the same as the store. */
static bool follow_on(struct model *model)
{
    struct store_progress progress = store_progress(model->followed);
    struct store_entry entry;
    enum store_step step = store_cursor_next(model->follower, &entry);

    if (step == STORE_STEP_RECORD)
        copy_record(model, &entry);
    if (step != STORE_STEP_END || progress.written < progress.last)
        return step != STORE_STEP_END;
    for (const struct history *history = model->keys; history < model->keys + KEYS; history++) {
        struct state state = state_of(history);
        if (!span_has(store_span(model->followed), history->key.hash))
            continue;
        EXPECT(is_live(model, history->copied) == is_live(model, state));
        EXPECT(!is_live(model, state) || history->copied.put_version == state.put_version);
    }
    return false;
}

/* Writing. */

static void append(struct model *model, struct store *store, struct record *record, uint64_t hash)
{
    uint64_t version = store_progress(store).last + 1 + below(model, 2);

    while (version < VERSIONS_MAX && model->is_used[version])
        version++;
    EXPECT(version < VERSIONS_MAX);
    model->is_used[version] = true;
    record->version = version;
    if (record->kind == RECORD_WATERMARK) {
        record->floor = min_u64(record->floor, version);
        for (struct history *history = model->keys; history < model->keys + KEYS; history++) {
            uint64_t put_version = state_of(history).put_version;
            if (span_has(store_span(store), history->key.hash) && put_version != 0 &&
                put_version < record->floor)
                remember(history, (struct state){.version = version});
        }
    } else {
        if (record->item.cas == 0) {
            record->item.cas = below(model, 8) == 0 ? random_id(&model->random) : version;
            record->item.value = value_of(record->item.cas, record->item.value.length);
        }
        remember(history_of(model, record->item.key), state_from(record));
    }
    store_append(store, record, hash);
}

static void write_key(struct model *model)
{
    const struct key *key = &model->keys[below(model, below(model, 2) == 0 ? KEYS : KEYS / 8)].key;
    struct record record = {.kind = below(model, 5) == 0 ? RECORD_DELETE : RECORD_PUT};
    struct room room = volume_room(model->rig->volume);

    record.item.key = key_slice(key);
    record.item.value.length =
        (size_t)below(model, below(model, 64) == 0 ? LARGE_BYTES : model->length_max);
    if (below(model, 4) == 0)
        record.item.deadline = rig_now(model->rig) - 1 + (uint32_t)below(model, 20);
    if (below(model, 4) == 0) {
        record.item.flags = (uint32_t)random_next(&model->random);
        record.item.marks = (uint8_t)below(model, 8);
    }
    if (store_record_bytes(&record) <= (record.kind == RECORD_PUT ? room.bytes : room.spare_bytes))
        append(model, rig_store(model->rig, key->hash), &record, key->hash);
}

static void append_watermark(struct model *model, struct store *store, uint64_t floor)
{
    struct record record = {RECORD_WATERMARK, .floor = floor, .item.value = SLICE("note")};

    if (store_record_bytes(&record) <= volume_room(model->rig->volume).spare_bytes)
        append(model, store, &record, 0);
}

/* As rig_next(), but it ends early if the volume stalls. */
static bool next_live(struct model *model, struct store_cursor *cursor, struct store_entry *entry)
{
    for (unsigned turns = 0; !is_stalled(model); turns++) {
        enum store_step step = store_cursor_next(cursor, entry);
        if (step == STORE_STEP_RECORD || step == STORE_STEP_END)
            return step == STORE_STEP_RECORD;
        EXPECT(turns < STALL_TURNS_MAX);
        if (step == STORE_STEP_WAIT)
            rig_turn(model->rig);
    }
    return false;
}

/* A scan of what is live gives all of it, whatever compaction is doing. */
static void scan_live(struct model *model, struct store *store)
{
    struct store_entry entry;
    size_t expected = 0;

    store_write(store);
    for (const struct history *history = model->keys; history < model->keys + KEYS; history++)
        expected +=
            span_has(store_span(store), history->key.hash) && is_live(model, state_of(history));

    struct store_cursor *cursor = store_cursor_open(store, STORE_SCAN_LIVE, 0, UINT64_MAX);
    while (next_live(model, cursor, &entry))
        expected--;
    store_cursor_close(cursor);
    EXPECT(expected == 0 || has_failed(model));
}

static void evict(struct model *model)
{
    struct store *store;
    struct store_entry entry;
    uint64_t floor;

    if (!volume_victim(model->rig->volume, &store, &floor))
        return;
    EXPECT(floor <= store_progress(store).last + 1);
    store_write(store);

    struct store_cursor *cursor = store_cursor_open(store, STORE_SCAN_LIVE, 0, floor);
    while (next_live(model, cursor, &entry)) {
        struct state state = state_of(history_of(model, entry.record.item.key));
        EXPECT(is_live(model, state) && state.put_version == entry.record.version);
        if (entry.was_read)
            append(model, store, &entry.record, entry.hash);
    }
    store_cursor_close(cursor);
    if (!is_stalled(model))
        append_watermark(model, store, floor);
}

static struct store *any_store(struct model *model)
{
    return rig_store(model->rig, random_next(&model->random));
}

static void make_stable(struct model *model, struct store *store)
{
    uint64_t synced = store_progress(store).synced;
    uint64_t stable = synced - below(model, min_u64(synced, 8) + 1) * below(model, 2);

    store_set_stable(store, stable);
    for (size_t cell = 0; cell < CELLS; cell++) {
        if (span_has(store_span(store), (uint64_t)cell << (64 - CELL_BITS)))
            model->stable[cell] = max_u64(model->stable[cell], stable);
    }
}

/* Shape. Each waits for the stores, and no longer, so that background work straddles it. */

static bool await_ready(struct model *model)
{
    for (unsigned idle = 0; has_failed(model) && idle < 2;) {
        idle = rig_turn(model->rig) ? 0 : idle + 1;
        if (is_stalled(model)) {
            end_stall(model);
            idle = 0;
        }
    }
    return !has_failed(model);
}

static void merge(struct model *model, struct store *store)
{
    struct span parent = span_parent(store_span(store));
    struct store *lower = rig_store(model->rig, parent.first);
    struct store *upper = rig_store(model->rig, span_last(parent));

    if (store_span(lower).depth != store_span(upper).depth ||
        store_span(lower).depth != parent.depth + 1)
        return;
    uint64_t last = max_u64(store_progress(lower).last, store_progress(upper).last);
    store_merge(lower, upper);
    for (size_t cell = cell_of(parent.first); cell <= cell_of(span_last(parent)); cell++)
        model->stable[cell] = last;
}

static void truncate_store(struct model *model, struct store *store)
{
    struct span span = store_span(store);
    struct store_progress progress = store_progress(store);
    uint64_t version = progress.last - below(model, min_u64(progress.last, 64) + 1);
    uint64_t stable = 0;

    for (size_t cell = cell_of(span.first); cell <= cell_of(span_last(span)); cell++)
        stable = max_u64(stable, model->stable[cell]);
    if (!store_truncate(store, version)) {
        EXPECT(version < stable);
        return;
    }
    progress.written = min_u64(progress.written, version);
    progress.synced = min_u64(progress.synced, version);
    promise(model, span, progress);
    if (await_ready(model)) {
        EXPECT(store_progress(store).last == version);
        roll_back(model, span, version);
    }
}

static void replace_store(struct model *model, struct store *store)
{
    struct span span = store_span(store);

    store_drop(store);
    promise(model, span, (struct store_progress){0});
    store_create(model->rig->volume, span, 0);
    if (await_ready(model))
        roll_back(model, span, 0);
}

static void split(struct model *model, struct store *store)
{
    struct store *halves[] = {store, store_split(store)};

    for (size_t i = 0; i < COUNT_OF(halves); i++) {
        if (store_span(halves[i]).depth < DEPTH_MAX && below(model, 3) == 0)
            split(model, halves[i]);
    }
}

static void reshape(struct model *model)
{
    struct store *store = any_store(model);
    uint64_t choice = below(model, 10);

    unfollow(model);
    if (choice < 3 && store_span(store).depth < DEPTH_MAX)
        split(model, store);
    else if (choice < 6 && store_span(store).depth > 0)
        merge(model, store);
    else if (choice < 9)
        truncate_store(model, store);
    else
        replace_store(model, store);
    if (await_ready(model))
        check_keys(model);
}

/* Runs. */

static bool start(struct model *model, bool lost_power)
{
    struct rig *rig = model->rig;

    if (!rig_open(rig))
        return false;
    for (size_t cell = 0; cell < CELLS; cell++) {
        struct span span = {(uint64_t)cell << (64 - CELL_BITS), CELL_BITS};
        if (rig_store(rig, span.first) == NULL)
            store_create(rig->volume, volume_store_count(rig->volume) == 0 ? WHOLE_RING : span, 0);
    }
    if (!await_ready(model))
        return false;
    for (size_t cell = 0; cell < CELLS; cell++) {
        struct span span = {(uint64_t)cell << (64 - CELL_BITS), CELL_BITS};
        uint64_t last = store_progress(rig_store(rig, span.first)).last;
        EXPECT(last >= (lost_power ? model->promised[cell].synced : model->promised[cell].written));
        roll_back(model, span, last);
    }
    note_progress(model);
    check_keys(model);
    return true;
}

static void rare_step(struct model *model, struct store *store)
{
    uint64_t choice = below(model, 16);

    if (choice < 5)
        fake_clock_advance(&model->rig->clock, below(model, 1500));
    else if (choice < 7)
        reshape(model);
    else if (choice < 9)
        follow(model, store);
    else if (choice < 10)
        unfollow(model);
    else if (choice < 11 && model->rig->disk != NULL)
        fake_disk_drop_cache(model->rig->disk, (unsigned)below(model, 101));
    else if (choice < 12)
        append_watermark(model, store,
                         below(model, 2) * below(model, store_progress(store).last + 1));
    else if (choice < 13 && below(model, 4) == 0)
        append_watermark(model, store, UINT64_MAX);
    else if (choice == 13)
        scan_live(model, store);
    else if (choice == 14 && model->shares_disk)
        change_room(model);
}

static void step(struct model *model)
{
    struct store *store = any_store(model);
    uint64_t choice = below(model, 100);

    if (choice < 40)
        write_key(model);
    else if (choice < 50)
        check_key(model, &model->keys[below(model, KEYS)]);
    else if (choice < 60)
        store_write(store);
    else if (choice < 63)
        store_sync(store);
    else if (choice < 68)
        make_stable(model, store);
    else if (choice < 70)
        evict(model);
    else if (choice < 72)
        rare_step(model, store);
    else if (choice < 88)
        rig_turn(model->rig);
    for (int i = 0; choice >= 88 && i < 6 && model->follower != NULL; i++)
        follow_on(model);
}

void model_run(struct model *model, unsigned steps)
{
    if (model->rig->volume == NULL && !start(model, false))
        return;
    for (; steps > 0 && !has_failed(model); steps--) {
        step(model);
        /* Now and then the run ends in the stall, so that a crash comes in it. */
        if (is_stalled(model) && below(model, 8) != 0)
            await_ready(model);
        note_progress(model);
    }
}

void model_kill(struct model *model)
{
    unfollow(model);
    if (model->rig->volume != NULL)
        rig_kill(model->rig);
    fake_disk_crash(model->rig->disk);
}

/* On a disk that is shared it may complain of room, and of a checkpoint that it gave up for that.
 */
static bool has_complained(const struct model *model)
{
    const struct fake_log *log = &model->rig->log;

    if (model->shares_disk)
        return fake_log_has(log, "segment is damaged");
    return log->lines[LOG_LEVEL_ERROR] + log->lines[LOG_LEVEL_WARNING] > 0;
}

void model_crash(struct model *model, bool cuts_power, enum fake_loss loss)
{
    struct rig *rig = model->rig;

    model_kill(model);
    if (cuts_power)
        fake_disk_power_cut(rig->disk, loss);
    if (below(model, 2) == 0)
        fake_disk_drop_cache(rig->disk, 100);
    fake_log_init(&rig->log);
    if (!start(model, cuts_power) || has_complained(model))
        ck_abort_msg("after a crash: %s%s", rig->error.text, rig->log.text);
}

void model_restart(struct model *model)
{
    unfollow(model);
    fake_disk_make_room(model->rig->disk);
    EXPECT(await_ready(model));
    for (size_t i = 0; i < volume_store_count(model->rig->volume); i++) {
        struct store *store = volume_store_at(model->rig->volume, i);
        uint64_t last = store_progress(store).last;
        promise(model, store_span(store), (struct store_progress){last, last, last, 0});
    }
    rig_stop(model->rig);
    model_crash(model, true, FAKE_LOSS_DROP);
}

static void note_listed(void *context, const struct store_read *read)
{
    struct model *model = context;
    struct history *history = history_of(model, read->item.key);

    EXPECT(history->copied.version == 0);
    history->copied.version = read->depends;
    check_item(state_of(history), &read->item);
}

static void note_fetched(struct store_wait *wait)
{
    EXPECT(wait->pending == 0);
}

static void check_store(struct model *model, struct store *store)
{
    struct span span = store_span(store);
    struct store_wait wait = {note_fetched, 0};
    struct store_count count = {0};

    for (size_t i = 0; i < KEYS; i++)
        model->keys[i].copied.version = 0;
    for (uint64_t hash = span.first;; hash++) {
        while (!store_list(store, &hash, &wait, note_listed, model))
            rig_work(model->rig);
        if (hash == span_last(span))
            break;
    }
    for (const struct history *history = model->keys; history < model->keys + KEYS; history++) {
        struct state state = state_of(history);
        struct item item = {key_slice(&history->key), {NULL, state.length}, state.cas, state.flags,
                            state.deadline,           state.marks};
        bool counts = span_has(span, history->key.hash) && is_live(model, state);
        EXPECT(counts == (history->copied.version != 0));
        count.items += counts;
        count.bytes +=
            counts ? frame_bytes(&(struct record){RECORD_PUT, state.version, 0, item}) : 0;
    }
    EXPECT(store_count(store).items == count.items);
    EXPECT(store_count(store).bytes == count.bytes);
}

void model_check_at_rest(struct model *model)
{
    struct rig *rig = model->rig;

    unfollow(model);
    if (rig->disk != NULL)
        fake_disk_make_room(rig->disk);
    EXPECT(await_ready(model));
    fake_clock_advance(&rig->clock, 60 * 1000); /* past every deadline */
    rig_wait(rig, 200);
    note_progress(model);
    for (size_t cell = 0; cell < CELLS; cell++)
        model->stable[cell] = max_u64(model->stable[cell], model->promised[cell].synced);
    check_keys(model);
    for (size_t i = 0; i < volume_store_count(rig->volume); i++) {
        check_store(model, volume_store_at(rig->volume, i));
        follow(model, volume_store_at(rig->volume, i));
        while (follow_on(model))
            rig_turn(rig);
        unfollow(model);
    }
    if (rig->disk == NULL)
        return;
    /* The call that fails may be the one that makes the reserve give way. */
    EXPECT(rig->disk->stats.peak_stored_bytes <= rig->config.disk_bytes);
    EXPECT(rig->disk->stats.peak_used_bytes <= rig->config.disk_bytes ||
           rig->disk->stats.faults > 0);
}
