#include "item/tally.h"

void tally_add(struct tally *sum, const struct tally *part)
{
    sum->items += part->items;
    sum->bytes += part->bytes;
    sum->evictions += part->evictions;
    sum->evicted_unfetched += part->evicted_unfetched;
    sum->rescues += part->rescues;
    sum->ranges_uncounted += part->ranges_uncounted;
}

void tally_encode(struct buffer *buffer, const struct tally *tally)
{
    encode_u64(buffer, tally->items);
    encode_u64(buffer, tally->bytes);
    encode_u64(buffer, tally->evictions);
    encode_u64(buffer, tally->evicted_unfetched);
    encode_u64(buffer, tally->rescues);
    encode_u64(buffer, tally->ranges_uncounted);
}

struct tally tally_decode(struct slice bytes)
{
    struct decoder decoder = {.rest = bytes};
    struct tally tally;

    tally.items = decode_u64(&decoder);
    tally.bytes = decode_u64(&decoder);
    tally.evictions = decode_u64(&decoder);
    tally.evicted_unfetched = decode_u64(&decoder);
    tally.rescues = decode_u64(&decoder);
    tally.ranges_uncounted = decode_u64(&decoder);
    return tally;
}
