/* The binary protocol. */
#include "conversation.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    conversation_fuzz(PROTOCOL_BINARY, (struct slice){(const char *)data, size});
    return 0;
}
