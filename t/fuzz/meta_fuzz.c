/* The meta protocol. Each ';' starts a meta command, chosen by the next byte, on one of a few
 * keys, so that the fuzzer's effort goes into flags and the states of items. */
#include "conversation.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const char *const starts[] = {
        "\r\nmg a ",      "\r\nmd a ",        "\r\nma a ", "\r\nms a 1 ",
        "\r\nmg YQ== b ", "\r\nms YQ== 1 b ", "\r\nme ",   "\r\nm",
    };
    struct buffer input = {0};

    for (size_t i = 0; i < size; i++) {
        if (data[i] == ';' && i + 1 < size)
            buffer_append(&input, slice_of_string(starts[data[++i] % COUNT_OF(starts)]));
        else
            buffer_append(&input, (struct slice){(const char *)&data[i], 1});
    }
    conversation_fuzz(PROTOCOL_TEXT, buffer_slice(&input));
    buffer_free(&input);
    return 0;
}
