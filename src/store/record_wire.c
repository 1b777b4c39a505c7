#include "store/record_wire.h"

#include "base/sparse.h"

void record_to_wire(struct buffer *out, const struct record *record)
{
    const struct item *item = &record->item;

    encode_u8(out, (uint8_t)record->kind);
    if (record->kind == RECORD_WATERMARK) {
        encode_u64(out, record->floor);
        encode_slice(out, item->value);
        return;
    }
    record_encode_key(out, item->key);
    if (record->kind == RECORD_PUT) {
        const uint64_t numbers[] = {item->cas ^ record->version, item->flags, item->deadline,
                                    item->marks};
        encode_sparse(out, numbers, COUNT_OF(numbers));
        encode_slice(out, item->value);
    }
}

void record_from_wire(struct decoder *in, struct record *record)
{
    struct item *item = &record->item;
    uint8_t kind = decode_u8(in);

    decoder_require(in, kind <= RECORD_WATERMARK);
    record->kind = (enum record_kind)kind;
    if (kind == RECORD_WATERMARK) {
        record->floor = decode_u64(in);
        item->value = decode_slice(in);
        decoder_require(in, record->floor <= record->version &&
                                item->value.length <= RECORD_NOTE_MAX_BYTES);
        return;
    }
    item->key = record_decode_key(in, true);
    if (kind == RECORD_PUT) {
        uint64_t numbers[4];
        decode_sparse(in, numbers, COUNT_OF(numbers));
        item->cas = numbers[0] ^ record->version;
        item->flags = (uint32_t)numbers[1];
        item->deadline = (uint32_t)numbers[2];
        item->marks = (uint8_t)numbers[3];
        item->value = decode_slice(in);
    }
}
