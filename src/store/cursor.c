/* Cursors. A cursor merges runs, one for each segment in which the store has extents. Runs overlap
 * in version only where stores have merged, so it nearly always reads just one at a time. */
#include "base/memory.h"
#include "store/gc/compaction.h"
#include "store/index/index.h"
#include "store/log/damage.h"
#include "store/log/watermark.h"

struct cursor_run {
    struct segment_scan scan;
    uint64_t segment_id;
    uint64_t next; /* its next record has no lower version; UINT64_MAX once it is over */
};

struct store_cursor {
    struct cursor_position position;
    struct store *store;
    uint64_t limit;

    uint64_t layout; /* the volume's, when the runs were listed */
    struct cursor_run *runs;
    size_t run_count;
    size_t first_run; /* those before it are over */
};

/* A run that has been started carries on where it was. */
static struct cursor_run run_for(const struct store_cursor *cursor, struct segment *segment)
{
    for (size_t i = 0; i < cursor->run_count; i++) {
        if (cursor->runs[i].segment_id == segment->header.id)
            return cursor->runs[i];
    }
    return (struct cursor_run){scan_at(segment, 0, true), segment->header.id,
                               segment->header.first};
}

static void list_runs(struct store_cursor *cursor)
{
    const struct volume *volume = cursor->store->volume;
    struct cursor_run *runs = memory_resize(NULL, volume->segment_count, sizeof *runs);
    size_t count = 0;

    for (size_t i = 0; i < cursor->run_count; i++) {
        if (cursor->runs[i].scan.offset > SEGMENT_HEADER_BYTES)
            cursor->runs[count++] = cursor->runs[i];
    }
    cursor->run_count = count;

    count = 0;
    EACH_SEGMENT(segment, volume) {
        if (extent_of_store(segment, cursor->store) != NULL &&
            (segment->state == SEGMENT_ACTIVE || extents_last(segment) > cursor->position.after))
            runs[count++] = run_for(cursor, segment);
    }
    free(cursor->runs);
    cursor->runs = runs;
    cursor->run_count = count;
    cursor->first_run = 0;
    cursor->layout = volume->layout;
}

struct store_cursor *store_cursor_open(struct store *store, enum store_scan scan, uint64_t after,
                                       uint64_t limit)
{
    struct store_cursor *cursor = memory_zeroed(1, sizeof *cursor);

    assert(store_is_readable(store));
    cursor->store = store;
    cursor->position.scan = scan;
    cursor->position.after = after;
    cursor->limit = limit;
    list_append(&store->cursors, &cursor->position.entry);
    list_runs(cursor);
    return cursor;
}

void store_cursor_close(struct store_cursor *cursor)
{
    mark_gc_dirty(cursor->store->volume);
    list_remove(&cursor->position.entry);
    free(cursor->runs);
    free(cursor);
}

/* Returns the run that may have the lowest version, and in `*rival` the lowest of any other. */
static struct cursor_run *leading_run(struct store_cursor *cursor, uint64_t *rival)
{
    struct cursor_run *leader = NULL;

    while (cursor->first_run < cursor->run_count &&
           cursor->runs[cursor->first_run].next == UINT64_MAX)
        cursor->first_run++;
    *rival = UINT64_MAX;
    for (size_t i = cursor->first_run; i < cursor->run_count; i++) {
        struct cursor_run *run = &cursor->runs[i];
        if (run->scan.segment->header.first >= *rival)
            break;
        if (leader != NULL && run->next >= leader->next) {
            *rival = min_u64(*rival, run->next);
            continue;
        }
        *rival = leader == NULL ? UINT64_MAX : leader->next;
        leader = run;
    }
    return leader;
}

static bool take_live(const struct store_cursor *cursor, const struct segment *segment,
                      const struct found *found, struct store_entry *entry)
{
    const struct store *store = cursor->store;
    const struct record *record = &found->frame.record;
    uint32_t deadline = record->item.deadline;

    if (record->kind != RECORD_PUT || record->version < store_floor(store) ||
        (store_is_withholding(store) && record->version <= store->damage.lost))
        return false;

    const slot_t *slot = index_slot_of(segment, found);
    if (slot == NULL ||
        (deadline != 0 && deadline <= clock_unix_seconds(store->volume->env->clock)))
        return false;
    entry->was_read = (slot_load(slot) & PAYLOAD_READ) != 0 &&
                      store_record_bytes(record) <= volume_room(store->volume).spare_bytes;
    return true;
}

/* Fills in `entry`, and returns whether the cursor should return this record. Reports damage. */
static bool take(struct store_cursor *cursor, struct segment *segment, const struct found *found,
                 struct store_entry *entry)
{
    const struct record *record = &found->frame.record;

    *entry = (struct store_entry){.record = *record, .hash = found->hash};
    if (record->version <= cursor->position.after)
        return false;
    if (found->extent == NULL || found->extent->store != cursor->store ||
        !extent_covers(found->extent, record->version))
        return false;
    if (cursor->position.scan == STORE_SCAN_LIVE && !take_live(cursor, segment, found, entry))
        return false;
    if (frame_value_is_intact(&found->frame))
        return true;

    if (index_slot_of(segment, found) != NULL)
        damage_report_value(segment, found->offset, cursor->store, record->version);
    entry->record = (struct record){RECORD_DELETE, record->version, .item.key = record->item.key};
    return cursor->position.scan == STORE_SCAN_LOG;
}

/* The index no longer points to what has been copied from an input of compaction. And an input may
 * hold puts whose deletes were purged before the cursor was opened. */
static bool must_await_compaction(const struct store_cursor *cursor, const struct segment *segment)
{
    if (segment->gc.activity != GC_COMPACTING || cursor->store->failed)
        return false;
    return cursor->position.scan == STORE_SCAN_LIVE ||
           cursor->position.after < segment->volume->compaction->purged;
}

/* Reads one record of a run, and returns it if it is below `end`. STORE_STEP_AGAIN means that the
 * record was skipped, or put back for later. */
static enum store_step read_run(struct store_cursor *cursor, struct cursor_run *run, uint64_t end,
                                struct store_entry *entry, struct effort *effort)
{
    struct segment *segment = run->scan.segment;
    struct batch batch;

    if (must_await_compaction(cursor, segment)) {
        effort->records = SLICE_RECORDS;
        return compaction_step(segment->volume) ? STORE_STEP_AGAIN : STORE_STEP_WAIT;
    }

    enum scan_step step = scan_batch(&run->scan, &batch, 1, effort);
    if (step == SCAN_WAIT)
        return STORE_STEP_WAIT;
    if (step == SCAN_END)
        run->next =
            segment->state != SEGMENT_ACTIVE ? UINT64_MAX : cursor->store->progress.last + 1;
    if (step != SCAN_FRAME)
        return STORE_STEP_AGAIN;

    const struct found *found = &batch.found[0];
    uint64_t version = found->frame.record.version;
    run->next = version > extents_last(segment) ? UINT64_MAX : version;
    if (run->next >= end) {
        run->scan.offset = found->offset;
        return STORE_STEP_AGAIN;
    }
    if (!take(cursor, segment, found, entry))
        return STORE_STEP_AGAIN;
    cursor->position.after = version;
    return STORE_STEP_RECORD;
}

static enum store_step advance(struct store_cursor *cursor, struct store_entry *entry,
                               struct effort *effort)
{
    uint64_t end = min_u64(cursor->limit, cursor->store->progress.written + 1);
    uint64_t rival;
    struct cursor_run *run = leading_run(cursor, &rival);
    const struct record *watermark = cursor->position.scan == STORE_SCAN_LOG
                                         ? watermark_after(cursor->store, cursor->position.after)
                                         : NULL;

    if (watermark != NULL && watermark->version < end) {
        end = watermark->version;
        if (run == NULL || run->next >= end) {
            *entry = (struct store_entry){.record = *watermark};
            cursor->position.after = watermark->version;
            return STORE_STEP_RECORD;
        }
    }
    if (run == NULL || run->next >= end)
        return STORE_STEP_END;
    return read_run(cursor, run, rival < end ? rival + 1 : end, entry, effort);
}

enum store_step store_cursor_next(struct store_cursor *cursor, struct store_entry *entry)
{
    struct effort effort = {0};
    enum store_step step = STORE_STEP_AGAIN;

    if (cursor->layout != cursor->store->volume->layout)
        list_runs(cursor);
    while (step == STORE_STEP_AGAIN && !effort_is_spent(&effort))
        step = advance(cursor, entry, &effort);
    return step;
}
