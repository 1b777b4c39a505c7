/* The binary protocol. */
#include "dialogue.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    dialogue_fuzz(PROTOCOL_BINARY, (struct slice){(const char *)data, size});
    return 0;
}
