/* One piece of log: a file, or anonymous memory when there is no disk.
 *
 *     0 ...... synced ...... written ...... size ...... capacity
 *     |<-------- in `view` -------->|<- `pending` ->|
 *
 * A segment is sealed when nothing more will be added, and closed when all of it is also synced. */
#ifndef FAWND_STORE_LOG_SEGMENT_H
#define FAWND_STORE_LOG_SEGMENT_H

#include <stdatomic.h>

#include "base/disk.h"
#include "store/log/extent.h"

struct volume;

struct segment {
    /* For any thread. */
    const char *view;
    _Atomic uint32_t *resident; /* a bit for each page; NULL without a disk */
    _Atomic uint32_t written;
    uint32_t number; /* its number in index entries */
    struct segment_header header;

    struct extent *extents;
    size_t extent_count;
    struct volume *volume;
    uint64_t last;      /* no record in it has a higher version */
    uint64_t origin_id; /* the id of the segment that its oldest record was appended to */
    uint32_t size;
    uint32_t capacity;
    bool sealed;
    bool closed;
    bool damaged;    /* the index may point to records that a scan cannot find */
    bool disowned;   /* a store that shared it has been dropped */
    bool has_copies; /* some finished fetch still has bytes of it: see fetch.h */

    int file;             /* negative until the first write */
    bool has_extra_block; /* as of its last sync: see `struct disk` */
    char *pending;
    size_t pending_capacity;

    /* While it is not closed. */
    struct store *writer; /* in whose tail it is, if any */
    struct list tail_entry;
    uint64_t written_version;
    uint64_t synced_version;
    uint32_t synced;
    uint32_t writeback_from;
    bool wants_sync;
    bool sync_failed;
    enum {
        STALL_NONE,
        STALL_WRITE, /* the disk was too full for that call: see stall.h */
        STALL_SYNC,
    } stall;
    bool is_distrusted; /* see segment_distrust() */
    uint32_t distrusted_from;
    bool has_torn_end; /* the file goes on past `size` */
    struct segment_job {
        struct disk_job job;
        bool running;
        uint32_t from;
        uint32_t to;
        uint64_t version;
        bool truncates;
        uint64_t copy_id; /* for a doubted segment, in case it has to be rewritten; or 0 */
        bool has_rewritten;
        bool has_extra_block;
        int result;
    } job;

    /* While it is an input of compaction. */
    bool is_input;
    uint8_t *spared;

    /* The latest options, in bytes. */
    struct price {
        bool is_possible;
        bool is_ready;
        uint32_t gain;       /* from compacting it now */
        uint32_t later_gain; /* once all that has been appended has settled */
    } price;

    bool surveyed; /* `resident` has been asked of the kernel since it was opened */
    bool is_reading_ahead;
    unsigned damage_reports;

    /* For retiring and freeing it. */
    unsigned pins;
    uint64_t unlisted_by; /* the first save of the manifest without it */
    struct list entry;
};

/* Starts an empty segment. The caller has filled in all of the header but `id` and `salt`. */
struct segment *segment_create(struct volume *volume, struct segment_header header,
                               uint32_t capacity);

/* Takes over an open file, as a sealed segment of `size` bytes. Returns NULL, and a -errno in
 * `*result`, if it cannot be mapped. */
struct segment *segment_adopt(struct volume *volume, const struct segment_header *header, int file,
                              uint32_t size, int *result);

/* Makes it one of the volume's segments, which are in order of their first version. */
void segment_enlist(struct segment *segment);

/* Ends its life, whether or not it was enlisted. The index no longer points to it. Its file goes
 * when neither readers nor the manifest on disk know of it. */
void segment_retire(struct segment *segment);

/* Frees it at once, and leaves its file. */
void segment_free(struct segment *segment);

/* A pinned segment keeps its file open even when it has been retired. */
void segment_pin(struct segment *segment);
void segment_unpin(struct segment *segment);

/* Returns room for `bytes` at the end, which segment_commit() adds. Earlier bytes stay where they
 * are until the next reclaim_collect(). */
char *segment_reserve(struct segment *segment, uint32_t bytes);
void segment_commit(struct segment *segment, uint32_t bytes);

/* Writes what is pending. If it cannot, it returns false, having stalled the volume or failed the
 * stores that extent it. */
bool segment_write(struct segment *segment);

void segment_seal(struct segment *segment);

/* Cuts a recovered segment short. The file follows when it is synced. */
void segment_cut(struct segment *segment, uint32_t size);

/* Syncs what has been written, and its name, off the event loop. */
void segment_sync(struct segment *segment);

/* Says that the device may lack the bytes from `offset` on, whatever a sync reports. The next sync
 * reads them back from it, and rewrites the file if they are not there. */
void segment_distrust(struct segment *segment, uint32_t offset);

/* Whether a full disk has kept it from being written or synced. */
bool segment_awaits_room(const struct segment *segment);

/* Takes that up again. Returns whether all of it has now been written. */
bool segment_retry(struct segment *segment);

/* Frees the write buffer, if it is empty and large. */
void segment_trim(struct segment *segment);

/* Notes that the dead put at `offset` must survive the compaction that is under way. */
void segment_retain(struct segment *segment, uint32_t offset);
bool segment_is_retained(const struct segment *segment, uint32_t offset);

static inline uint32_t segment_written(const struct segment *segment)
{
    return atomic_load_explicit(&segment->written, memory_order_acquire);
}

/* For the checksum of the frame at `offset`. */
static inline uint64_t segment_seed_at(const struct segment *segment, uint32_t offset)
{
    return frame_seed(segment->header.salt, offset);
}

/* The bytes from `offset` on, as far as they lie together. */
static inline struct slice segment_bytes(const struct segment *segment, uint32_t offset)
{
    uint32_t written = segment_written(segment);

    if (offset < written)
        return (struct slice){segment->view + offset, written - offset};
    if (offset < segment->size)
        return (struct slice){segment->pending + (offset - written), segment->size - offset};
    return (struct slice){NULL, 0};
}

static inline bool segment_decode(const struct segment *segment, uint32_t offset,
                                  struct frame *frame)
{
    return frame_decode(segment_bytes(segment, offset), segment_seed_at(segment, offset), frame);
}

/* The extent on a hash, or NULL. */
static inline struct extent *segment_extent(const struct segment *segment, uint64_t hash)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        if (span_has(segment->extents[i].span, hash))
            return &segment->extents[i];
    }
    return NULL;
}

#endif
