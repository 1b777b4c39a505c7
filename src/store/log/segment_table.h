/* The payload of an index entry, which locates a record, and the table of segments by number.
 *
 *     | segment number | offset / 8 | size class | read |
 *
 * A number stands for a segment while that lives. The size class bounds the record's length, so
 * that one read of the device brings in all of it. The last bit is set when the item is read. */
#pragma once

#include <stdatomic.h>

#include "store/log/segment.h"

enum {
    PAYLOAD_READ = 1,
    PAYLOAD_CLASS_SHIFT = 1,
    PAYLOAD_OFFSET_SHIFT = 5,
    SIZE_CLASSES = 16,
    ALIGNMENT_BITS = 3,
};

struct segment_table {
    _Atomic(struct segment *) *segments;
    uint8_t offset_bits;
    uint8_t number_bits;

    /* The rest is for the volume's owner alone. */
    _Alignas(CACHE_LINE_BYTES) uint8_t *states;
    uint32_t free_count;
    bool holding;
    struct segment vacant; /* an empty segment, which every unused number leads to */
};

/* Unused numbers lead to `vacant`, so an entry from a corrupt checkpoint is merely unreadable. */
void segment_table_init(struct segment_table *table, unsigned offset_bits, unsigned number_bits,
                        struct volume *volume);
void segment_table_free(struct segment_table *table);

/* Gives the segment a free number, of which there must be one; and frees a number. */
uint32_t segment_table_take(struct segment_table *table, struct segment *segment);
void segment_table_release(struct segment_table *table, uint32_t number);

/* While holding, released numbers are not used again. A checkpoint that is being written needs each
 * number to mean one segment from its first table to its last. */
void segment_table_hold(struct segment_table *table, bool holding);

/* No record in a class is longer. The last class has no bound, and gives UINT32_MAX. */
extern const uint32_t size_class_bytes[SIZE_CLASSES];

static inline unsigned payload_number_shift(const struct segment_table *table)
{
    return PAYLOAD_OFFSET_SHIFT + (unsigned)table->offset_bits - ALIGNMENT_BITS;
}

static inline uint64_t payload_make(const struct segment_table *table, uint32_t number,
                                    uint32_t offset, uint32_t bytes)
{
    uint64_t size_class = 0;

    while (size_class_bytes[size_class] < bytes)
        size_class++;
    return (uint64_t)number << payload_number_shift(table) |
           (uint64_t)(offset >> ALIGNMENT_BITS) << PAYLOAD_OFFSET_SHIFT |
           size_class << PAYLOAD_CLASS_SHIFT;
}

static inline uint32_t payload_number(const struct segment_table *table, uint64_t payload)
{
    return (uint32_t)(payload >> payload_number_shift(table));
}

static inline struct segment *payload_segment(const struct segment_table *table, uint64_t payload)
{
    return atomic_load_explicit(&table->segments[payload_number(table, payload)],
                                memory_order_acquire);
}

static inline uint32_t payload_offset(const struct segment_table *table, uint64_t payload)
{
    uint64_t within = payload & ((UINT64_C(1) << payload_number_shift(table)) - 1);
    return (uint32_t)(within >> PAYLOAD_OFFSET_SHIFT << ALIGNMENT_BITS);
}

static inline uint32_t payload_bytes_max(uint64_t payload)
{
    return size_class_bytes[payload >> PAYLOAD_CLASS_SHIFT & (SIZE_CLASSES - 1)];
}
