/* How requests, replies and records travel between nodes. doc/chains.md has the frames.
 *
 * What is decoded points into the decoder's bytes. A value out of bounds fails the decoder. */
#ifndef FAWND_KV_WIRE_H
#define FAWND_KV_WIRE_H

#include "kv/op.h"

/* The longest frame that a link accepts once it has been greeted. */
size_t wire_frame_max_bytes(size_t value_max_bytes);

/* Leaves out what never leaves the process: `style`, `echo` and `arrived_us`. */
void wire_encode_request(struct buffer *out, const struct request *request);
void wire_decode_request(struct decoder *in, struct request *request);

void wire_encode_reply(struct buffer *out, const struct reply *reply);
void wire_decode_reply(struct decoder *in, struct reply *reply);

void wire_encode_origin(struct buffer *out, const struct origin *origin);
void wire_decode_origin(struct decoder *in, struct origin *origin);

/* An element of the stream that runs down a chain. */
struct entry {
    bool has_record; /* without one, the entry only says that the log has reached `version` */
    bool has_origin;
    struct record record;
    struct origin origin;
    struct slice reply; /* encoded; for answering a retry */
};

void wire_encode_entry(struct buffer *out, const struct entry *entry);
void wire_decode_entry(struct decoder *in, struct entry *entry);

#endif
