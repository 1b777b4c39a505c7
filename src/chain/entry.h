/* The elements of the stream that runs down a chain. */
#pragma once

#include "chain/retries.h"
#include "store/record_wire.h"

struct entry {
    bool has_record; /* without one, the entry only says that the log has reached `version` */
    bool has_origin;
    struct record record;
    struct origin origin;
    struct slice reply; /* what a retry of the write is to be told; the chain does not read it */
};

/* What is decoded points into the decoder's bytes. A value out of bounds fails the decoder. */
void entry_encode(struct buffer *out, const struct entry *entry);
void entry_decode(struct decoder *in, struct entry *entry);
void origin_encode(struct buffer *out, const struct origin *origin);
void origin_decode(struct decoder *in, struct origin *origin);
