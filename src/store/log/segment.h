/* A segment is one piece of log: a file, or anonymous memory. This module keeps it in memory and
 * does no I/O. io/lifetime.h makes and frees segments, and io/flush.h writes and syncs them.
 *
 *     0 ...... synced ...... written ...... size ...... capacity
 *     |<-------- in `view` -------->|<- `pending` ->| */
#pragma once

#include <stdatomic.h>

#include "base/disk.h"
#include "store/log/extent.h"

struct volume;

/* A segment only ever moves down this list. */
enum segment_state {
    SEGMENT_ACTIVE,
    SEGMENT_SEALED, /* nothing more will be appended */
    SEGMENT_CLOSED, /* sealed, and all of it is synced */
};

/* How far a file has been written and synced. Written by io/flush.c. */
struct segment_flush {
    uint32_t synced;
    uint64_t written_version;
    uint64_t synced_version;
    uint32_t writeback_from; /* the kernel has been asked to write out what is before this */
    enum {
        FLUSH_HEALTHY,
        FLUSH_WRITE_STALLED, /* the disk was too full for a write, which will be tried again */
        FLUSH_SYNC_STALLED,  /* the same for a sync */
        FLUSH_SYNC_FAILED,   /* for good */
    } fault;
    bool wants_sync;    /* when the running job ends */
    bool is_distrusted; /* see segment_distrust() */
    uint32_t distrusted_from;
    bool has_torn_end;    /* the file goes on past `size`, and the next sync truncates it */
    bool has_extra_block; /* as of the last sync: see `struct disk` */

    /* The sync or writeback that is under way on another thread. */
    struct segment_job {
        struct disk_job job;
        bool running;
        uint32_t from;
        uint32_t to;
        uint64_t version;
        bool truncates;
        uint64_t copy_id; /* names the copy if a distrusted segment has to be rewritten; or 0 */
        bool has_rewritten;
        bool has_extra_block;
        int result;
    } job;
};

/* What src/store/gc knows of a segment. */
struct segment_gc {
    enum {
        GC_UNTOUCHED,
        GC_SWEEPING,
        GC_COMPACTING, /* it is an input of the compaction that is under way */
    } activity;
    uint32_t swept_to; /* while sweeping: the offset that the scan has reached */
    uint8_t *retained; /* while compacting: see segment_retain() */

    /* These three are as of the last picker_update(). */
    enum {
        COMPACT_BARRED,
        COMPACT_LATER, /* once it is closed, and more records are final */
        COMPACT_NOW,
    } readiness;
    uint32_t gain;       /* the bytes that compacting it now would free */
    uint32_t later_gain; /* the same, once all that has been appended is final */
};

struct segment {
    /* Any thread may read these. */
    const char *view;
    _Atomic uint32_t *resident; /* a bit for each page in the page cache; NULL in memory */
    _Atomic uint32_t written;
    uint32_t number; /* stands for the segment in index entries */
    struct segment_header header;

    struct extent *extents;
    size_t extent_count;
    struct volume *volume;
    uint64_t last;      /* no record in it has a higher version */
    uint64_t origin_id; /* its age: the segment that its oldest record was first appended to */
    uint32_t size;
    uint32_t capacity;
    enum segment_state state;
    bool damaged;  /* the index may point to records that a scan cannot find */
    bool disowned; /* a store that shared it has been dropped */
    unsigned damage_reports;

    char *pending;
    size_t pending_capacity;
    int file;               /* negative until the first write */
    struct store *appender; /* the store that has it in `flush.unclosed`, or NULL */
    struct list unclosed_entry;
    struct segment_flush flush;
    struct segment_gc gc;

    /* Written by io/residency.c. */
    bool surveyed; /* `resident` has been compared with the kernel's since the file was opened */
    bool is_reading_ahead;
    bool has_copies; /* a finished fetch still holds a copy of some of its bytes */

    /* Written by io/lifetime.c. */
    unsigned pins;
    uint64_t unlisted_by; /* the first save of the manifest without it */
    struct list entry;    /* in the volume's `allocated` */
};

/* Adds it to the volume's `segments`, or removes it if it is there. */
void segment_enlist(struct segment *segment);
void segment_delist(struct segment *segment);

/* Makes it the last of the store's unclosed segments; and undoes that, if it was done. */
void segment_attach(struct segment *segment, struct store *store);
void segment_detach(struct segment *segment);

/* Returns room for `bytes` at the end, which segment_commit() then adds. Pointers to earlier bytes
 * stay valid until the next reclaim_collect(). */
char *segment_reserve(struct segment *segment, uint32_t bytes);
void segment_commit(struct segment *segment, uint32_t bytes);

/* Frees the write buffer if it is empty, and either large or of no further use. */
void segment_trim(struct segment *segment);

/* The compaction under way must keep the superseded put at `offset`, since the record that
 * superseded it was not final when the compaction began. */
void segment_retain(struct segment *segment, uint32_t offset);
bool segment_is_retained(const struct segment *segment, uint32_t offset);

/* For any thread. Whether a range, which is written and not empty, is in the page cache. */
static inline bool segment_is_resident(const struct segment *segment, uint32_t offset,
                                       uint32_t length)
{
    if (segment->resident == NULL)
        return true;
    for (uint32_t page = offset / DISK_PAGE_BYTES; page <= (offset + length - 1) / DISK_PAGE_BYTES;
         page++) {
        uint32_t word = atomic_load_explicit(&segment->resident[page / 32], memory_order_relaxed);
        if ((word >> page % 32 & 1) == 0)
            return false;
    }
    return true;
}

static inline uint32_t segment_written(const struct segment *segment)
{
    return atomic_load_explicit(&segment->written, memory_order_acquire);
}

/* The seed for the checksum of the frame at `offset`. */
static inline uint64_t segment_seed_at(const struct segment *segment, uint32_t offset)
{
    return frame_seed(segment->header.salt, offset);
}

/* The bytes from `offset` to the end of the view or of the write buffer, whichever has them. */
static inline struct slice segment_bytes(const struct segment *segment, uint32_t offset)
{
    uint32_t written = segment_written(segment);

    if (offset < written)
        return (struct slice){segment->view + offset, written - offset};
    if (offset < segment->size)
        return (struct slice){segment->pending + (offset - written), segment->size - offset};
    return (struct slice){NULL, 0};
}

/* frame_decode() at `offset`. Waits for the device if the page is not resident. */
static inline bool segment_decode(const struct segment *segment, uint32_t offset,
                                  struct frame *frame)
{
    return frame_decode(segment_bytes(segment, offset), segment_seed_at(segment, offset), frame);
}

/* The extent whose span has `hash`, or NULL. */
static inline struct extent *segment_extent(const struct segment *segment, uint64_t hash)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        if (span_has(segment->extents[i].span, hash))
            return &segment->extents[i];
    }
    return NULL;
}
