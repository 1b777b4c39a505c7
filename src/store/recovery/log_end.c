#include "store/recovery/log_end.h"

#include "store/io/flush.h"
#include "store/io/lifetime.h"
#include "store/log/damage.h"

/* The segment that has this entry in the store's unclosed list, or NULL for the list's head. */
static struct segment *unclosed_at(const struct store *store, const struct list *entry)
{
    return entry == &store->flush.unclosed ? NULL
                                           : CONTAINER_OF(entry, struct segment, unclosed_entry);
}

static void move_to(struct log_end_search *search, struct segment *segment, uint32_t offset)
{
    search->scan = scan_at(segment, offset, search->is_verifying);
    /* The last process may have left pages in the cache that a failed sync never wrote. */
    if (segment != NULL && search->is_verifying)
        segment_distrust(segment, offset);
}

void log_end_begin(struct log_end_search *search, struct store *store)
{
    struct segment *first = unclosed_at(store, store->flush.unclosed.next);

    *search = (struct log_end_search){.store = store};
    search->proven = (struct sync_mark){store->flush.closed_id, 0, store->progress.last};
    if (first == NULL)
        return;
    if (first->flush.synced > 0)
        search->proven =
            (struct sync_mark){first->header.id, first->flush.synced, store->progress.last};
    move_to(search, first, first->flush.synced);
}

static void report_loss(struct store *store, uint64_t segment_id, uint64_t offset, uint64_t version)
{
    damage_announce(store->volume, segment_id, offset,
                    offset == 0 ? "the file is missing, or its header is unreadable"
                                : "the file is cut short");
    damage_note_loss(store, version);
}

/* Whether the segment starts just where the one before it in the log ends. */
static bool follows_on(const struct store *store, const struct segment *segment)
{
    const struct segment *previous = unclosed_at(store, segment->unclosed_entry.previous);

    if (previous == NULL)
        return segment->flush.synced > 0 || segment->header.previous_id == store->flush.closed_id;
    return segment->header.previous_id == previous->header.id &&
           segment->header.previous_bytes == previous->size;
}

/* The segment is known to have been synced, so a break in the log before it is damage. */
static void check_proven(struct store *store, struct segment *segment)
{
    struct segment *previous = unclosed_at(store, segment->unclosed_entry.previous);

    if (previous != NULL)
        previous->last = max_u64(segment->header.first - 1, previous->header.first);
    if (follows_on(store, segment))
        return;
    bool is_short = previous != NULL && previous->header.id == segment->header.previous_id;
    report_loss(store, segment->header.previous_id, is_short ? previous->size : 0,
                segment->header.first - 1);
}

/* Drops the segment from `offset` on, and all that follow it. */
static void cut(struct log_end_search *search, struct segment *segment, uint32_t offset)
{
    struct store *store = search->store;
    struct volume *volume = store->volume;
    uint64_t id = segment->header.id;
    uint64_t bytes = segment->size - offset;

    for (struct segment *next; (next = unclosed_at(store, segment->unclosed_entry.next)) != NULL;) {
        bytes += next->size;
        segment_retire(next);
    }
    if (offset <= SEGMENT_HEADER_BYTES)
        segment_retire(segment);
    else
        segment_cut(segment, offset);
    search->scan.segment = NULL;
    log_notice(volume->env->log,
               "%s/%s ends at offset %u with a write that was never synced; dropped %llu bytes",
               volume->path, file_name_of(FILE_SEGMENT, id).text, (unsigned)offset,
               (unsigned long long)bytes);
}

/* Past the proven point, a break in the log is its end. */
static void enter_unproven(struct log_end_search *search, struct segment *segment)
{
    if (segment == NULL || follows_on(search->store, segment))
        move_to(search, segment, 0);
    else
        cut(search, segment, 0);
}

static void begin_verifying(struct log_end_search *search)
{
    struct store *store = search->store;
    const struct sync_mark *proven = &search->proven;
    struct segment *segment = unclosed_at(store, store->flush.unclosed.next);
    struct segment *last_proven = NULL;

    search->is_verifying = true;
    store->progress.last = proven->version;
    for (; segment != NULL && segment->header.id <= proven->segment_id;
         segment = unclosed_at(store, segment->unclosed_entry.next)) {
        check_proven(store, segment);
        last_proven = segment;
    }
    if (last_proven != NULL)
        last_proven->last = max_u64(proven->version, last_proven->header.first);
    if (last_proven != NULL && last_proven->header.id == proven->segment_id) {
        if (last_proven->size < proven->offset)
            report_loss(store, proven->segment_id, last_proven->size, proven->version);
        move_to(search, last_proven, proven->offset);
        return;
    }
    if (proven->segment_id > store->flush.closed_id)
        report_loss(store, proven->segment_id, 0, proven->version);
    enter_unproven(search, segment);
}

static void verify(struct log_end_search *search, enum scan_step step, const struct found *found)
{
    struct segment *segment = search->scan.segment;
    struct store_progress *progress = &search->store->progress;
    uint64_t version = found->frame.record.version;

    if (search->scan.gap != 0) {
        cut(search, segment, search->scan.gap);
    } else if (step == SCAN_END && segment->size <= SEGMENT_HEADER_BYTES) {
        cut(search, segment, 0);
    } else if (step == SCAN_END) {
        enter_unproven(search, unclosed_at(search->store, segment->unclosed_entry.next));
    } else if (step == SCAN_GAP || !frame_value_is_intact(&found->frame)) {
        cut(search, segment, found->offset);
    } else if (!found->frame.is_sync_mark) {
        segment->last = progress->last = max_u64(progress->last, version);
    }
}

static void look_for_marks(struct log_end_search *search, enum scan_step step, struct frame *frame)
{
    struct sync_mark mark;

    if (step == SCAN_END)
        move_to(search, unclosed_at(search->store, search->scan.segment->unclosed_entry.next), 0);
    else if (step == SCAN_FRAME && sync_mark_decode(frame, &mark) &&
             mark.version > search->proven.version)
        search->proven = mark;
}

enum scan_step log_end_step(struct log_end_search *search)
{
    for (struct effort effort = {0}; !effort_is_spent(&effort); effort.records++) {
        if (search->scan.segment == NULL && search->is_verifying)
            return SCAN_END;
        if (search->scan.segment == NULL) {
            begin_verifying(search);
            continue;
        }

        struct found found = {0};
        uint32_t start = search->scan.offset;
        enum scan_step step = scan_next(&search->scan, &found);
        if (step == SCAN_WAIT)
            return SCAN_WAIT;
        effort.bytes += search->scan.offset - start;
        if (search->is_verifying)
            verify(search, step, &found);
        else
            look_for_marks(search, step, &found.frame);
    }
    return SCAN_AGAIN;
}
