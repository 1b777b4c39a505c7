#include "kv/wire.h"

/* Room beside the values for a window of records, a map or a table of retries. */
#define FRAME_SLACK_BYTES (64 * MIB)

enum { ENTRY_HAS_RECORD = 1 << 0, ENTRY_HAS_ORIGIN = 1 << 1 };

size_t wire_frame_max_bytes(size_t value_max_bytes)
{
    return value_max_bytes + FRAME_SLACK_BYTES;
}

static void encode_key(struct buffer *out, struct slice key)
{
    encode_u8(out, (uint8_t)key.length);
    buffer_append(out, key);
}

static struct slice decode_key(struct decoder *in, bool is_expected)
{
    struct slice key = decode_bytes(in, decode_u8(in));

    decoder_require(in, key.length <= KEY_MAX_BYTES && (key.length > 0) == is_expected);
    return key;
}

/* Most numbers of a request or a reply are 0. A mask says which are not, and those follow. */
static void encode_sparse(struct buffer *out, const uint64_t *numbers, size_t count)
{
    char *start = buffer_reserve(out, 1 + count * sizeof *numbers);
    char *at = start + 1;
    unsigned mask = 0;

    for (size_t i = 0; i < count; i++) {
        if (numbers[i] == 0)
            continue;
        mask |= 1U << i;
        store_u64(at, numbers[i]);
        at += sizeof *numbers;
    }
    store_u8(start, (uint8_t)mask);
    buffer_commit(out, (size_t)(at - start));
}

static void decode_sparse(struct decoder *in, uint64_t *numbers, size_t count)
{
    unsigned mask = decode_u8(in);

    for (size_t i = 0; i < count; i++)
        numbers[i] = mask & (1U << i) ? decode_u64(in) : 0;
}

void wire_encode_request(struct buffer *out, const struct request *request)
{
    const uint64_t numbers[] = {
        request->flags,
        (uint64_t)request->ttl,
        (uint64_t)request->vivify_ttl,
        (uint64_t)request->recache_ttl,
        request->cas,
        request->new_cas,
        request->delta,
        request->initial,
    };

    encode_u8(out, request->command);
    encode_u16(out, request->options);
    encode_key(out, request->key);
    encode_sparse(out, numbers, COUNT_OF(numbers));
    encode_slice(out, request->value);
}

void wire_decode_request(struct decoder *in, struct request *request)
{
    uint64_t numbers[8];

    request->command = decode_u8(in);
    decoder_require(in, request->command >= COMMAND_GET && request->command <= COMMAND_LIST);
    request->options = decode_u16(in);
    request->key = decode_key(in, command_has_key(request->command));
    decode_sparse(in, numbers, COUNT_OF(numbers));
    request->flags = (uint32_t)numbers[0];
    request->ttl = (int64_t)numbers[1];
    request->vivify_ttl = (int64_t)numbers[2];
    request->recache_ttl = (int64_t)numbers[3];
    request->cas = numbers[4];
    request->new_cas = numbers[5];
    request->delta = numbers[6];
    request->initial = numbers[7];
    request->value = decode_slice(in);
    request->style = 0;
    request->echo = (struct slice){0};
}

void wire_encode_reply(struct buffer *out, const struct reply *reply)
{
    const uint64_t numbers[] = {reply->cas, reply->number};

    encode_u8(out, reply->status);
    encode_u8(out, reply->facts);
    encode_u8(out, reply->marks);
    encode_u32(out, reply->flags);
    encode_u32(out, reply->ttl_seconds);
    encode_u32(out, reply->idle_seconds);
    encode_u32(out, reply->value_bytes);
    encode_sparse(out, numbers, COUNT_OF(numbers));
    encode_slice(out, reply->value);
}

void wire_decode_reply(struct decoder *in, struct reply *reply)
{
    uint64_t numbers[2];

    reply->status = decode_u8(in);
    decoder_require(in, reply->status < STATUS_COUNT);
    reply->facts = decode_u8(in);
    reply->marks = decode_u8(in);
    reply->flags = decode_u32(in);
    reply->ttl_seconds = decode_u32(in);
    reply->idle_seconds = decode_u32(in);
    reply->value_bytes = decode_u32(in);
    decode_sparse(in, numbers, COUNT_OF(numbers));
    reply->cas = numbers[0];
    reply->number = numbers[1];
    reply->value = decode_slice(in);
}

void wire_encode_origin(struct buffer *out, const struct origin *origin)
{
    const uint64_t numbers[] = {origin->first_version, origin->first_process};

    encode_u64(out, origin->front_id);
    encode_u64(out, origin->number);
    encode_u64(out, origin->lowest_open);
    encode_u32(out, origin->sent_at);
    encode_sparse(out, numbers, COUNT_OF(numbers));
}

void wire_decode_origin(struct decoder *in, struct origin *origin)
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

static void encode_record(struct buffer *out, const struct record *record)
{
    const struct item *item = &record->item;

    encode_u8(out, (uint8_t)record->kind);
    if (record->kind == RECORD_WATERMARK) {
        encode_u64(out, record->floor);
        encode_slice(out, item->value);
        return;
    }
    encode_key(out, item->key);
    if (record->kind == RECORD_PUT) {
        const uint64_t numbers[] = {item->cas ^ record->version, item->flags, item->deadline,
                                    item->marks};
        encode_sparse(out, numbers, COUNT_OF(numbers));
        encode_slice(out, item->value);
    }
}

static void decode_record(struct decoder *in, struct record *record)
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
    item->key = decode_key(in, true);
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

void wire_encode_entry(struct buffer *out, const struct entry *entry)
{
    /* Or else what follows a large value would make the buffer grow by half again. */
    if (entry->record.item.value.length > SMALL_VALUE_MAX_BYTES)
        (void)buffer_reserve(out, entry->record.item.value.length + entry->reply.length + KIB);
    encode_u8(out, (uint8_t)((entry->has_record ? ENTRY_HAS_RECORD : 0) |
                             (entry->has_origin ? ENTRY_HAS_ORIGIN : 0)));
    encode_u64(out, entry->record.version);
    if (entry->has_record)
        encode_record(out, &entry->record);
    if (entry->has_origin) {
        wire_encode_origin(out, &entry->origin);
        encode_slice(out, entry->reply);
    }
}

void wire_decode_entry(struct decoder *in, struct entry *entry)
{
    uint8_t parts = decode_u8(in);

    entry->has_record = parts & ENTRY_HAS_RECORD;
    entry->has_origin = parts & ENTRY_HAS_ORIGIN;
    entry->record = (struct record){.version = decode_u64(in)};
    decoder_require(in, entry->record.version <= INT64_MAX);
    if (entry->has_record)
        decode_record(in, &entry->record);
    if (entry->has_origin) {
        wire_decode_origin(in, &entry->origin);
        entry->reply = decode_slice(in);
    }
}
