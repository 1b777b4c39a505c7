/* What an index entry says about its record, and the table that turns that into a segment.
 *
 *     | slot | offset / 8 | size class | read |
 *
 * The slot is a small number that stands for a segment while it lives. The size class bounds the
 * record's length, so that one read of the device brings in all of it. */
#ifndef FAWND_STORE_LOG_SEGMENT_TABLE_H
#define FAWND_STORE_LOG_SEGMENT_TABLE_H

#include <stdatomic.h>

#include "store/log/format.h"

struct segment;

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

    /* The rest is the owner's. */
    _Alignas(CACHE_LINE_BYTES) uint8_t *states;
    struct segment *vacant;
    uint32_t free_count;
    bool holding;
};

/* A slot that is not in use leads to `vacant`, an empty segment, so that even an entry from a
 * checkpoint that lies is only an unreadable record. */
void segment_table_init(struct segment_table *slots, unsigned offset_bits, unsigned number_bits,
                        struct segment *vacant);
void segment_table_free(struct segment_table *slots);

/* How many bits a payload has. */
unsigned payload_bits(const struct segment_table *slots);

uint32_t segment_table_take(struct segment_table *slots, struct segment *segment);
void segment_table_release(struct segment_table *slots, uint32_t slot);

/* While they are held, released slots are not used again. */
void segment_table_hold(struct segment_table *slots, bool holding);

/* No record in a class is longer. The last class has no bound, and gives UINT32_MAX. */
extern const uint32_t size_class_bytes[SIZE_CLASSES];

static inline unsigned payload_number_shift(const struct segment_table *slots)
{
    return PAYLOAD_OFFSET_SHIFT + (unsigned)slots->offset_bits - ALIGNMENT_BITS;
}

static inline uint64_t payload_make(const struct segment_table *slots, uint32_t slot,
                                    uint32_t offset, uint32_t bytes)
{
    uint64_t size_class = 0;

    while (size_class_bytes[size_class] < bytes)
        size_class++;
    return (uint64_t)slot << payload_number_shift(slots) |
           (uint64_t)(offset >> ALIGNMENT_BITS) << PAYLOAD_OFFSET_SHIFT |
           size_class << PAYLOAD_CLASS_SHIFT;
}

static inline uint32_t payload_number(const struct segment_table *slots, uint64_t payload)
{
    return (uint32_t)(payload >> payload_number_shift(slots));
}

static inline struct segment *payload_segment(const struct segment_table *slots, uint64_t payload)
{
    return atomic_load_explicit(&slots->segments[payload_number(slots, payload)],
                                memory_order_acquire);
}

static inline uint32_t payload_offset(const struct segment_table *slots, uint64_t payload)
{
    uint64_t within = payload & ((UINT64_C(1) << payload_number_shift(slots)) - 1);
    return (uint32_t)(within >> PAYLOAD_OFFSET_SHIFT << ALIGNMENT_BITS);
}

static inline uint32_t payload_bytes_max(uint64_t payload)
{
    return size_class_bytes[payload >> PAYLOAD_CLASS_SHIFT & (SIZE_CLASSES - 1)];
}

#endif
