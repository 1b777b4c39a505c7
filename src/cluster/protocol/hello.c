/* HELLO and WELCOME are: u16 protocol version, u8 purpose, u64 cluster id, node id, process id,
 * and then LINE_ENDS, which the receiver ignores. The version stays first in every version. A
 * REFUSAL is its text. */
#include "cluster/protocol/hello.h"

#include <inttypes.h>

enum { REFUSAL_MAX_BYTES = sizeof(struct error) - 1 };

/* A client port or an HTTP port would wait in silence for the end of the line. With these it
 * answers with an error that tells which it is. */
static const char LINE_ENDS[] = "\r\n\r\n";

void hello_send(struct link *link, uint8_t type, const struct hello *hello)
{
    struct buffer *body = link_begin(link, type);

    encode_u16(body, PEER_PROTOCOL_VERSION);
    encode_u8(body, hello->purpose);
    encode_u64(body, hello->cluster_id);
    encode_u64(body, hello->node_id);
    encode_u64(body, hello->process_id);
    buffer_append(body, slice_of_string(LINE_ENDS));
    link_end(link);
}

static bool has_received(const struct link *link, const char *start)
{
    struct slice input = buffer_slice(&link->input);

    return input.length >= strlen(start) && memcmp(input.bytes, start, strlen(start)) == 0;
}

const char *hello_explain_close(const struct link *link, const char *reason)
{
    if (has_received(link, "ERROR") || has_received(link, "CLIENT_ERROR"))
        return "that is a client port, which speaks memcached's protocol; use the node's "
               "--peer-listen address";
    if (has_received(link, "HTTP/"))
        return "that is an HTTP port; use the node's --peer-listen address";
    /* The HELLO went out, and no WELCOME came to raise the limit. A port with -Z or -B binary does
     * that, but so does a node that is stopping. */
    if (buffer_length(&link->output) == 0 && link->frame_max_bytes == LINK_GREETING_MAX_BYTES)
        return "it takes connections but gives no greeting; if that is a client port, use the "
               "node's --peer-listen address";
    return reason;
}

void hello_refuse(struct link *link, const char *reason)
{
    struct slice text = {reason, min_size(strlen(reason), REFUSAL_MAX_BYTES)};

    buffer_append(link_begin(link, FRAME_REFUSAL), text);
    link_end(link);
    link_close(link);
}

bool hello_read_refusal(const struct decoder *body, struct error *error)
{
    size_t length = min_size(body->rest.length, REFUSAL_MAX_BYTES);

    if (length == 0)
        return error_set(error, "no reason was given");
    return error_set(error, "%.*s", (int)length, body->rest.bytes);
}

/* Both ends show these words, so they take neither's point of view. */
bool hello_receive(uint8_t expected, uint8_t type, struct decoder *body, uint64_t cluster_id,
                   struct hello *hello, struct error *error)
{
    if (type == FRAME_REFUSAL)
        return hello_read_refusal(body, error);

    uint16_t version = decode_u16(body);
    if (type == expected && !body->failed && version != PEER_PROTOCOL_VERSION)
        return error_set(error,
                         "unknown peer protocol version: one node speaks %u and the other %u; "
                         "run the same release of fawnd on both",
                         version, PEER_PROTOCOL_VERSION);
    hello->purpose = decode_u8(body);
    hello->cluster_id = decode_u64(body);
    hello->node_id = decode_u64(body);
    hello->process_id = decode_u64(body);
    if (type != expected || body->failed || hello->purpose > LINK_REQUESTS)
        return error_set(error, "the greeting is not that of fawnd's peer protocol");
    if (cluster_id != 0 && hello->cluster_id != 0 && hello->cluster_id != cluster_id)
        return error_set(error,
                         "one node has another cluster's data (cluster %016" PRIx64
                         ", not %016" PRIx64 "); check --join, or empty its data directory",
                         hello->cluster_id, cluster_id);
    return true;
}
