#include "store/log/segment_table.h"

#include "base/memory.h"

enum number_state {
    NUMBER_FREE,
    NUMBER_TAKEN,
    NUMBER_HELD,
};

/* A little over each power of two, since values often are one. */
const uint32_t size_class_bytes[SIZE_CLASSES] = {
    88,   128,  192,   320,   448,   640,    1280,    2304,
    4352, 8704, 16896, 33280, 66048, 263168, 1049600, UINT32_MAX,
};

void segment_table_init(struct segment_table *table, unsigned offset_bits, unsigned number_bits,
                        struct volume *volume)
{
    table->offset_bits = (uint8_t)offset_bits;
    table->number_bits = (uint8_t)number_bits;
    table->free_count = UINT32_C(1) << number_bits;
    table->segments = memory_resize(NULL, table->free_count, sizeof *table->segments);
    table->states = memory_zeroed(table->free_count, 1);
    table->vacant.volume = volume;
    for (uint32_t number = 0; number < table->free_count; number++)
        atomic_init(&table->segments[number], &table->vacant);
}

void segment_table_free(struct segment_table *table)
{
    free((void *)table->segments);
    free(table->states);
}

uint32_t segment_table_take(struct segment_table *table, struct segment *segment)
{
    uint8_t *state = memchr(table->states, NUMBER_FREE, (size_t)1 << table->number_bits);

    assert(state != NULL); /* volume_room() reaches 0 well before the numbers run out */
    uint32_t number = (uint32_t)(state - table->states);
    *state = NUMBER_TAKEN;
    table->free_count--;
    atomic_store_explicit(&table->segments[number], segment, memory_order_release);
    return number;
}

void segment_table_release(struct segment_table *table, uint32_t number)
{
    assert(table->states[number] != NUMBER_FREE);
    atomic_store_explicit(&table->segments[number], &table->vacant, memory_order_relaxed);
    table->states[number] = table->holding ? NUMBER_HELD : NUMBER_FREE;
    table->free_count += !table->holding;
}

void segment_table_hold(struct segment_table *table, bool holding)
{
    const uint8_t *end = table->states + ((size_t)1 << table->number_bits);

    table->holding = holding;
    for (uint8_t *state = table->states; !holding; state++) {
        state = memchr(state, NUMBER_HELD, (size_t)(end - state));
        if (state == NULL)
            break;
        segment_table_release(table, (uint32_t)(state - table->states));
    }
}
