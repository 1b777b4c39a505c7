/* The bytes of a segment (doc/formats.md): a header, then frames. A frame encodes one record.
 *
 *     0        4         8         16       20     21    22
 *     | head   | value   | version | time   | bits | key | value  | optional | key | value | pad
 *     | check  | check   |         |        |      | len | length | fields   |     |       |
 *              \___________________________ the head ________________________________/
 *
 * The head has a checksum of its own, so a frame with a damaged value still names its key. That
 * checksum is tied to the frame's place by its seed, so a scan that is skipping damage cannot
 * take bytes inside a value, or left over from another file, for a frame. */
#pragma once

#include "base/codec.h"
#include "store/record.h"

enum {
    FORMAT_VERSION = 1,
    SEGMENT_HEADER_BYTES = 64,
    FRAME_ALIGNMENT = 8,
    FRAME_FIXED_BYTES = 24,
    FRAME_HEAD_MAX_BYTES = FRAME_FIXED_BYTES + 20 + KEY_MAX_BYTES,
    SYNC_MARK_BYTES = 40,
};

/* Frames. */

struct frame {
    struct record record;
    const char *start;
    uint32_t bytes; /* with the padding */
    uint32_t written_at;
    bool is_sync_mark; /* and not a record */
};

static inline uint64_t frame_seed(uint64_t salt, uint32_t offset)
{
    return salt + offset;
}

uint32_t frame_bytes(const struct record *record);

/* Writes frame_bytes() bytes. */
void frame_encode(char *to, const struct record *record, uint32_t written_at, uint64_t seed);

/* Copies a frame, and changes the seed of its checksum to that of the new place. */
void frame_move(char *to, const struct frame *frame, uint64_t old_seed, uint64_t new_seed);

/* Whether `bytes` starts with a frame that fits in it and has an intact head. Reads no value. */
bool frame_decode(struct slice bytes, uint64_t seed, struct frame *frame);

bool frame_value_is_intact(const struct frame *frame);

/* The checksum of the value, as recorded in the head. */
uint32_t frame_value_checksum(const struct frame *frame);

/* A frame that says how far its store's log had been synced when the frame was written. */
struct sync_mark {
    uint64_t segment_id;
    uint32_t offset;
    uint64_t version;
};

/* Writes SYNC_MARK_BYTES bytes. */
void sync_mark_encode(char *to, const struct sync_mark *mark, uint64_t seed);
bool sync_mark_decode(const struct frame *frame, struct sync_mark *mark);

/* Segment headers. */

enum segment_kind {
    SEGMENT_LOG = 1,       /* appended to by one store */
    SEGMENT_COMPACTED = 2, /* counts only once the manifest lists it */
};

struct segment_header {
    enum segment_kind kind;
    uint64_t id;
    uint64_t salt;
    uint64_t first; /* no record in it has a lower version */

    /* These link a log's segments, so a start can find those that the manifest does not list. */
    uint64_t store_id;
    uint64_t previous_id; /* 0 for the first under this store id */
    uint32_t previous_bytes;
};

enum header_result {
    HEADER_VALID,
    HEADER_INVALID,
    HEADER_TOO_NEW,
};

void segment_header_encode(char *to, const struct segment_header *header);
enum header_result segment_header_decode(const char *bytes, struct segment_header *header);

/* File names. */

#define MANIFEST_NAME "manifest"

enum file_kind {
    FILE_SEGMENT,
    FILE_CHECKPOINT,
};

struct file_name {
    char text[32];
};

struct file_name file_name_of(enum file_kind kind, uint64_t id);

/* Returns whether file_name_of() could have made `text`. */
bool file_name_parse(const char *text, enum file_kind *kind, uint64_t *id);
