/* Looks keys up, and keeps a store's index and its extents' accounts in step with its log.
 *
 * The cuckoo tables know only part of each hash, so a lookup compares the key in the log. Every
 * call that meets an unreadable record reports the damage. */
#pragma once

#include "store/io/scan.h"

/* A key's entry in the index, and the record that it points to. */
struct index_entry {
    slot_t *slot;
    uint64_t payload;
    struct segment *segment;
    uint32_t offset;
    struct frame frame; /* only its head has been checked */
};

enum index_result {
    INDEX_FOUND,
    INDEX_ABSENT,
    INDEX_UNREADABLE, /* an entry that may be the key's points to damage; `frame` is unset */
};

/* May wait for the device, unless index_warm() has said that it need not. */
enum index_result index_find(struct store *store, struct slice key, uint64_t hash,
                             struct index_entry *entry);

/* residency_warm() for one entry's record; and for every record that `hash` may lead to. */
bool index_warm_payload(const struct segment_table *segments, uint64_t payload, bool whole,
                        struct store_wait *wait);
bool index_warm(struct store *store, uint64_t hash, bool whole, struct store_wait *wait);

/* The slot that points to a record which a scan has found, or NULL. Reads no record. */
slot_t *index_slot_of(const struct segment *segment, const struct found *found);

/* Indexes a put or a delete, which lies at `offset` and takes `bytes`. A record that recovery
 * replays may be indexed already, or older than the one that is. May wait for the device. */
void index_apply(struct segment *segment, struct extent *extent, const struct record *record,
                 uint64_t hash, uint32_t offset, uint32_t bytes);

/* Remembers a watermark and raises the floor. Empties the index if all of it is below that. */
void index_apply_watermark(struct store *store, const struct record *record);

/* Unindexes a record whose slot index_slot_of() has found. */
void index_remove(const struct found *found, slot_t *slot);

/* Unindexes whatever still points to a damaged segment. Reads the whole index. */
void index_forget_segment(struct store *store, const struct segment *segment);

/* Notes that the record of `version` has removed a key, so a miss may depend on it. */
void index_note_miss(struct store *store, uint64_t version);
