#include "kv/wire.h"

#include "base/sparse.h"
#include "store/record_wire.h"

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
    record_encode_key(out, request->key);
    encode_sparse(out, numbers, COUNT_OF(numbers));
    encode_slice(out, request->value);
}

void wire_decode_request(struct decoder *in, struct request *request)
{
    uint64_t numbers[8];

    request->command = decode_u8(in);
    decoder_require(in, request->command >= COMMAND_GET && request->command <= COMMAND_LIST);
    request->options = decode_u16(in);
    request->key = record_decode_key(in, command_has_key(request->command));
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
