/* A list of observations is a u32 count, and for each a span, a u16 node number, a u8 kind and a
 * u64 amount. */
#include "cluster/protocol/observation.h"

#include "base/memory.h"

void observations_add(struct observations *observations, struct observation observation)
{
    assert(observation.kind < OBSERVATION_KINDS);
    observations->entries =
        memory_resize(observations->entries, observations->count + 1, sizeof observation);
    observations->entries[observations->count++] = observation;
}

void observations_free(struct observations *observations)
{
    free(observations->entries);
    *observations = (struct observations){0};
}

void observations_encode(struct buffer *body, const struct observation *entries, size_t count)
{
    encode_u32(body, (uint32_t)count);
    for (size_t i = 0; i < count; i++) {
        encode_span(body, entries[i].span);
        encode_u16(body, entries[i].number);
        encode_u8(body, entries[i].kind);
        encode_u64(body, entries[i].amount);
    }
}

void observations_decode(struct decoder *body, size_t count_max, struct observations *observations)
{
    size_t count = decode_u32(body);

    decoder_require(body, count <= count_max);
    for (size_t i = 0; i < count && !body->failed; i++) {
        struct observation observation = {.span = decode_span(body)};

        observation.number = decode_u16(body);
        observation.kind = decode_u8(body);
        observation.amount = decode_u64(body);
        if (observation.kind < OBSERVATION_KINDS)
            observations_add(observations, observation);
    }
}
