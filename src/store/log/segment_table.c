#include "store/log/segment_table.h"

#include "base/memory.h"

enum slot_state {
    SLOT_FREE,
    SLOT_TAKEN,
    SLOT_HELD,
};

/* A little over each power of two, since values often are one. */
const uint32_t size_class_bytes[SIZE_CLASSES] = {
    88,   128,  192,   320,   448,   640,    1280,    2304,
    4352, 8704, 16896, 33280, 66048, 263168, 1049600, UINT32_MAX,
};

void segment_table_init(struct segment_table *slots, unsigned offset_bits, unsigned number_bits,
                        struct segment *vacant)
{
    slots->offset_bits = (uint8_t)offset_bits;
    slots->number_bits = (uint8_t)number_bits;
    slots->free_count = UINT32_C(1) << number_bits;
    slots->segments = memory_resize(NULL, slots->free_count, sizeof *slots->segments);
    slots->states = memory_zeroed(slots->free_count, 1);
    slots->vacant = vacant;
    for (uint32_t slot = 0; slot < slots->free_count; slot++)
        atomic_init(&slots->segments[slot], vacant);
}

void segment_table_free(struct segment_table *slots)
{
    free((void *)slots->segments);
    free(slots->states);
}

unsigned payload_bits(const struct segment_table *slots)
{
    return payload_number_shift(slots) + slots->number_bits;
}

uint32_t segment_table_take(struct segment_table *slots, struct segment *segment)
{
    uint8_t *state = memchr(slots->states, SLOT_FREE, (size_t)1 << slots->number_bits);

    assert(state != NULL); /* room runs out well before slots do */
    uint32_t slot = (uint32_t)(state - slots->states);
    *state = SLOT_TAKEN;
    slots->free_count--;
    atomic_store_explicit(&slots->segments[slot], segment, memory_order_release);
    return slot;
}

void segment_table_release(struct segment_table *slots, uint32_t slot)
{
    atomic_store_explicit(&slots->segments[slot], slots->vacant, memory_order_relaxed);
    slots->states[slot] = slots->holding ? SLOT_HELD : SLOT_FREE;
    slots->free_count += !slots->holding;
}

void segment_table_hold(struct segment_table *slots, bool holding)
{
    const uint8_t *end = slots->states + ((size_t)1 << slots->number_bits);

    slots->holding = holding;
    for (uint8_t *state = slots->states; !holding; state++) {
        state = memchr(state, SLOT_HELD, (size_t)(end - state));
        if (state == NULL)
            break;
        segment_table_release(slots, (uint32_t)(state - slots->states));
    }
}
