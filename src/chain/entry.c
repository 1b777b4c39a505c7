#include "chain/entry.h"

#include "base/sparse.h"

enum { ENTRY_HAS_RECORD = 1 << 0, ENTRY_HAS_ORIGIN = 1 << 1 };

void origin_encode(struct buffer *out, const struct origin *origin)
{
    const uint64_t numbers[] = {origin->first_version, origin->first_process};

    encode_u64(out, origin->front_id);
    encode_u64(out, origin->number);
    encode_u64(out, origin->lowest_open);
    encode_u32(out, origin->sent_at);
    encode_sparse(out, numbers, COUNT_OF(numbers));
}

void origin_decode(struct decoder *in, struct origin *origin)
{
    uint64_t numbers[2];

    origin->front_id = decode_u64(in);
    origin->number = decode_u64(in);
    origin->lowest_open = decode_u64(in);
    origin->sent_at = decode_u32(in);
    decode_sparse(in, numbers, COUNT_OF(numbers));
    origin->first_version = numbers[0];
    origin->first_process = numbers[1];
}

void entry_encode(struct buffer *out, const struct entry *entry)
{
    /* Reserve it all at once, or the few bytes after a large value would grow the buffer again. */
    if (entry->record.item.value.length > SMALL_VALUE_MAX_BYTES)
        (void)buffer_reserve(out, entry->record.item.value.length + entry->reply.length + KIB);
    encode_u8(out, (uint8_t)((entry->has_record ? ENTRY_HAS_RECORD : 0) |
                             (entry->has_origin ? ENTRY_HAS_ORIGIN : 0)));
    encode_u64(out, entry->record.version);
    if (entry->has_record)
        record_to_wire(out, &entry->record);
    if (entry->has_origin) {
        origin_encode(out, &entry->origin);
        encode_slice(out, entry->reply);
    }
}

void entry_decode(struct decoder *in, struct entry *entry)
{
    uint8_t parts = decode_u8(in);

    entry->has_record = parts & ENTRY_HAS_RECORD;
    entry->has_origin = parts & ENTRY_HAS_ORIGIN;
    entry->record = (struct record){.version = decode_u64(in)};
    decoder_require(in, entry->record.version <= INT64_MAX);
    if (entry->has_record)
        record_from_wire(in, &entry->record);
    if (entry->has_origin) {
        origin_decode(in, &entry->origin);
        entry->reply = decode_slice(in);
    }
}
