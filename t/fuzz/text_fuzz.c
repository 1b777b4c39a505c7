/* The text protocol. Each '#' stands for a long run of the byte before it, which brings the limits
 * on keys, values and lines within a fuzzer's reach. */
#include "conversation.h"

enum {
    RUN_BYTES = 249,
    INPUT_MAX_BYTES = 2 * PROTO_LINE_MAX_BYTES,
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct buffer input = {0};

    for (size_t i = 0; i < size && buffer_length(&input) < INPUT_MAX_BYTES; i++) {
        bool is_run = data[i] == '#' && i > 0;
        size_t length = is_run ? RUN_BYTES : 1;
        memset(buffer_reserve(&input, length), data[is_run ? i - 1 : i], length);
        buffer_commit(&input, length);
    }
    conversation_fuzz(PROTOCOL_TEXT, buffer_slice(&input));
    buffer_free(&input);
    return 0;
}
