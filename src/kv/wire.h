/* Requests and replies as they travel between nodes. doc/chains.md has the frames around them.
 *
 * What is decoded points into the decoder's bytes. A value out of bounds fails the decoder. */
#pragma once

#include "base/codec.h"
#include "item/request.h"

/* Leaves out what never leaves the process: `style`, `echo` and `arrived_us`. */
void wire_encode_request(struct buffer *out, const struct request *request);
void wire_decode_request(struct decoder *in, struct request *request);

void wire_encode_reply(struct buffer *out, const struct reply *reply);
void wire_decode_reply(struct decoder *in, struct reply *reply);
