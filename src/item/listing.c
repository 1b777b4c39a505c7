#include "item/listing.h"

void listing_encode(struct buffer *page, const struct listing_entry *entry)
{
    encode_u8(page, (uint8_t)entry->key.length);
    buffer_append(page, entry->key);
    encode_u64(page, entry->cas);
    encode_u32(page, entry->flags);
    encode_u32(page, entry->deadline);
    encode_u32(page, entry->written_at);
    encode_u32(page, entry->value_bytes);
    encode_u8(page, entry->marks);
}

bool listing_next(struct decoder *page, struct listing_entry *entry)
{
    entry->key = decode_bytes(page, decode_u8(page));
    entry->cas = decode_u64(page);
    entry->flags = decode_u32(page);
    entry->deadline = decode_u32(page);
    entry->written_at = decode_u32(page);
    entry->value_bytes = decode_u32(page);
    entry->marks = decode_u8(page);
    return !page->failed;
}
