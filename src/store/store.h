/* A store is the log and index of one range of the ring, after FAWN-DS.
 *
 * A store decides nothing. Its chain gives it records in version order, and says when to write,
 * when to sync, and which records can no longer be taken back:
 *
 *     0 ......... stable ......... synced ......... written ......... last
 *       may be      kept exactly     survives a       survives          in the index
 *       compacted   as appended      power cut        kill -9
 *
 * `hash` is always hash_key() of the key under the volume's secret, and lies in the store's span.
 * Bytes that a call returns stay valid until the owner's next reclaim_collect(), store_write()
 * or volume_work(), and may be passed to store_append(). */
#pragma once

#include "store/record.h"
#include "store/volume.h"

enum store_status {
    STORE_LOADING, /* being recovered or reshaped: only its span and status may be asked for */
    STORE_READY,
    STORE_DAMAGED, /* works, but has lost records, and withholds what they may have superseded */
    STORE_FAILED,  /* takes no records: a write or sync failed, or for now the disk is full */
};

struct store_progress {
    uint64_t last;
    uint64_t written;
    uint64_t synced; /* without a disk, the same as `written` */
    uint64_t purged; /* above it, no delete or expired item has been compacted away */
};

struct store_count {
    uint64_t items; /* includes expired ones until they are reclaimed, but none below the floor */
    uint64_t bytes; /* of their records; after a split, an estimate until they are recounted */
};

/* Shape. Each change is atomic across a crash, and leaves its stores LOADING until it is durable.
 * The stores passed in have no open cursor, and are not LOADING unless it says so. */

/* `purged` is that of the store which this one will be a copy of, or 0. */
struct store *store_create(struct volume *volume, struct span span, uint64_t purged);

/* Frees the store, which may be LOADING, and its data. Its span can be used again at once. */
void store_drop(struct store *store);

/* Keeps the lower half and returns the upper. Both inherit the progress and the watermark. Needs
 * no room: the halves share the old segments until compaction has rewritten them. They may be
 * split again at once, which then takes no longer to become durable. */
struct store *store_split(struct store *store);

/* Joins two halves of one span into `lower`, and frees `upper`. Each key keeps its old floor.
 * `last` and `purged` become the higher of the two lasts. The watermark is that of `lower`, with
 * the lower of the two floors. No version may have been used in both halves for different
 * records: a cursor would give only one of them. */
void store_merge(struct store *lower, struct store *upper);

/* Takes back every record above `version`, which becomes `last`. Returns false, and changes
 * nothing, if compaction has already relied on one of them. */
bool store_truncate(struct store *store, uint64_t version);

/* State. */

struct span store_span(const struct store *store);
enum store_status store_status(const struct store *store);
struct store_progress store_progress(const struct store *store);
struct store_count store_count(const struct store *store);

/* The newest watermark, which outlives its segment. Its version is 0 if there is none. */
const struct record *store_watermark(const struct store *store);

/* Reading. */

/* For this long past its deadline an item stays in the index, so that a get can say since when it
 * has been gone. */
enum { EXPIRY_GRACE_SECONDS = 2 };

enum store_result {
    STORE_HIT,
    STORE_MISS,
    STORE_EXPIRED,   /* a miss; `item.deadline` says since when */
    STORE_FLUSHED,   /* a miss: the item is below the floor */
    STORE_LOST,      /* the answer is withheld after damage, until the key is written or flushed */
    STORE_ASK_OWNER, /* store_peek() only */
};

struct store_read {
    struct item item;
    uint64_t depends;    /* the answer rests on no record above this version, hit or miss */
    uint32_t written_at; /* Unix time, when this store appended it */
    bool was_read;       /* before this call, and since the record was appended */
};

struct store_query {
    struct slice key;
    uint64_t hash;
    uint32_t now; /* Unix time */
    bool marks_read;
};

/* Waits for the device unless store_warm() has said that it need not. */
enum store_result store_get(struct store *store, const struct store_query *query,
                            struct store_read *read);

/* The same from any thread, inside reclaim_enter(), with no lock and whatever the owner is doing,
 * even to the store's shape. Returns STORE_ASK_OWNER rather than wait for the device or the owner,
 * or deal with damage. Writes no shared memory, except the first time an item is marked read. */
enum store_result store_peek(struct store *store, const struct store_query *query,
                             struct store_read *read);

struct store_hint {
    struct store *store;
    uint64_t hash;
    bool whole; /* false when only the key will be looked at */
};

/* Starts bringing into the processor's cache what a batch of gets and appends will need, under the
 * rules of store_peek(). Batches of 16 to 64 work best. */
void store_prefetch(const struct store_hint *hints, size_t count);

/* A wait for the device. The caller owns it until `done`, which is always called, from the disk's
 * poll(), even if the store has gone by then. */
struct store_wait {
    void (*done)(struct store_wait *wait);
    unsigned pending; /* the store's; `done` is called when it returns to 0 */
};

/* Returns true if a get or an append for `hash` would not wait for the device. Otherwise starts
 * the reads and adds them to `wait`, which several calls may share. */
bool store_warm(struct store *store, uint64_t hash, struct store_wait *wait);

/* Marks the items with this hash as read, as far as the index alone can tell. */
void store_mark_read(struct store *store, uint64_t hash);

/* Visits, in any order, the live items of a few hundred hashes or fewer: those from `*hash` up to
 * some point, which it leaves in `*hash` (inclusive). Returns false, having visited nothing, when
 * it must first wait for the device. */
bool store_list(struct store *store, uint64_t *hash, struct store_wait *wait,
                void (*visit)(void *context, const struct store_read *read), void *context);

/* Writing. */

/* An upper bound on the room that a record takes. */
size_t store_record_bytes(const struct record *record);

/* Adds a record above `last`; reads see it at once. The caller has checked volume_room(): the
 * store does not refuse. Waits for the device unless store_warm() has said that it need not. */
void store_append(struct store *store, const struct record *record, uint64_t hash);

/* Hands everything appended to the kernel, normally with one write. */
void store_write(struct store *store);

/* The same, but only once much has been appended. Called after each append, it bounds what a full
 * disk can catch unwritten. */
void store_write_if_large(struct store *store);

/* Makes `synced` reach today's `written`, off the event loop. Cheap to repeat. */
void store_sync(struct store *store);

/* Records up to `version` are synced on every member of the chain. Only such a record, once it is
 * synced here too, can make an older one garbage. */
void store_set_stable(struct store *store, uint64_t version);

/* The highest floor that would evict at most about `bytes` of its live records, or 0. */
uint64_t store_floor_for_bytes(const struct store *store, uint64_t bytes);

/* While frozen, its chain cannot log a watermark, so volume_victim() names other stores. */
void store_set_frozen(struct store *store, bool frozen);

/* Scanning, in version order. A cursor follows the log as it grows and is compacted. In the log,
 * a put that has expired or whose value is damaged may have become a delete of the same version. */

enum store_scan {
    /* Enough to bring a copy that ends at the starting version up to date, provided that it is
     * empty or ends at `purged` or later: every written record, except perhaps puts and
     * watermarks that a stable record supersedes, and whatever is below a stable floor. No delete
     * or expired item is purged ahead of such a cursor. */
    STORE_SCAN_LOG,
    /* Only the puts that a get would return. */
    STORE_SCAN_LIVE,
};

enum store_step {
    STORE_STEP_RECORD,
    STORE_STEP_AGAIN, /* it has skipped a slice's worth: call again when there is time */
    STORE_STEP_WAIT,  /* for the device: call again after the disk's next completion */
    STORE_STEP_END,   /* of what is written, or of what is below the cursor's limit */
};

struct store_cursor;

struct store_entry {
    struct record record;
    uint64_t hash;
    bool was_read; /* STORE_SCAN_LIVE only, and only if there is room to append it again */
};

/* Covers the versions above `after` and below `limit`. */
struct store_cursor *store_cursor_open(struct store *store, enum store_scan scan, uint64_t after,
                                       uint64_t limit);
enum store_step store_cursor_next(struct store_cursor *cursor, struct store_entry *entry);
void store_cursor_close(struct store_cursor *cursor);
