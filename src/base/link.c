#include "base/link.h"

#include "base/hash.h"

enum { CHECKSUM_OFFSET = 4, TYPE_OFFSET = 8 };

/* What is assumed of a loaded machine that copies, checksums and writes a value several times. */
enum { BUSY_BYTES_PER_MS = 16 * KIB };

/* Many smaller values can keep a node that is short of CPU busy too. */
enum { REPEAT_MIN_MS = 1000 };

static uint32_t frame_checksum(const char *frame, size_t body_bytes)
{
    return (uint32_t)hash_checksum(0, (struct slice){frame + TYPE_OFFSET, body_bytes + 1});
}

void link_init(struct link *link, struct network *network, const char *remote)
{
    link->network = network;
    link->remote = remote;
    link->frame_max_bytes = LINK_GREETING_MAX_BYTES;
}

struct link *link_dial(struct network *network, const char *address,
                       const struct link_handler *handler, void *owner)
{
    struct link *link = network->dial(network, address);

    link->handler = handler;
    link->owner = owner;
    return link;
}

void link_close(struct link *link)
{
    link->released = true;
    link->network->close(link);
}

void link_hand_off(struct link *link)
{
    link->released = true;
    link->network->hand_off(link);
}

struct buffer *link_begin(struct link *link, uint8_t type)
{
    link->frame_offset = buffer_length(&link->output);
    encode_u64(&link->output, 0);
    encode_u8(&link->output, type);
    return &link->output;
}

struct buffer *link_begin_large(struct link *link, uint8_t type, size_t body_bytes)
{
    (void)buffer_reserve(&link->output, body_bytes + KIB);
    return link_begin(link, type);
}

void link_end(struct link *link)
{
    char *frame = link->output.memory + link->output.start + link->frame_offset;
    size_t body_bytes = buffer_length(&link->output) - link->frame_offset - LINK_HEADER_BYTES;

    store_u32(frame, (uint32_t)body_bytes);
    store_u32(frame + CHECKSUM_OFFSET, frame_checksum(frame, body_bytes));
    link->network->send(link);
}

struct buffer link_take_frame(struct link *link)
{
    struct buffer frame = {0};

    if (link->input.capacity > BUFFER_KEPT_BYTES && buffer_length(&link->input) == 0) {
        frame = link->input;
        link->input = (struct buffer){0};
    }
    return frame;
}

uint32_t link_busy_max_ms(size_t value_max_bytes)
{
    size_t busy_ms = value_max_bytes / BUSY_BYTES_PER_MS;

    return busy_ms < LINK_REPEAT_MS ? 0 : (uint32_t)busy_ms;
}

void link_repeat(struct link *link, uint32_t extra_ms)
{
    struct slice frame = buffer_slice(&link->output);

    slice_take(&frame, link->frame_offset);
    link->network->repeat(link, frame, REPEAT_MIN_MS + extra_ms);
}

size_t link_missing_bytes(const struct link *link)
{
    struct slice input = buffer_slice(&link->input);

    if (input.length < LINK_HEADER_BYTES || load_u32(input.bytes) > link->frame_max_bytes)
        return 0;

    size_t frame_bytes = LINK_HEADER_BYTES + (size_t)load_u32(input.bytes);
    return frame_bytes - min_size(frame_bytes, input.length);
}

const char *link_receive(struct link *link)
{
    while (!link->released && buffer_length(&link->input) >= LINK_HEADER_BYTES) {
        struct slice input = buffer_slice(&link->input);
        size_t body_bytes = load_u32(input.bytes);

        if (body_bytes > link->frame_max_bytes)
            return "it does not speak fawnd's peer protocol, or sent too long a frame";
        if (input.length - LINK_HEADER_BYTES < body_bytes)
            break;
        if (load_u32(input.bytes + CHECKSUM_OFFSET) != frame_checksum(input.bytes, body_bytes))
            return "a frame failed its checksum";

        struct decoder body = {.rest = {input.bytes + LINK_HEADER_BYTES, body_bytes}};
        buffer_consume(&link->input, LINK_HEADER_BYTES + body_bytes);
        if (!link->handler->frame(link, load_u8(input.bytes + TYPE_OFFSET), &body) &&
            !link->released)
            return "it sent a malformed frame";
    }
    buffer_trim(&link->input);
    return NULL;
}
