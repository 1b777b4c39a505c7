#include "cli/print.h"

#include <stdio.h>

#include "base/codec.h"

bool print_and_free(struct buffer *text)
{
    struct slice bytes = buffer_slice(text);
    bool written = bytes.length == 0 || fwrite(bytes.bytes, bytes.length, 1, stdout) == 1;

    buffer_free(text);
    return fflush(stdout) == 0 && written;
}

void print_quoted(struct buffer *text, const char *words)
{
    for (const unsigned char *at = (const unsigned char *)words; *at != '\0'; at++) {
        if (*at < ' ' || *at == 0x7f)
            buffer_printf(text, "\\x%02x", *at);
        else
            encode_u8(text, *at);
    }
}

struct size_text print_size(uint64_t bytes)
{
    static const char *const units[] = {"KB", "MB", "GB", "TB", "PB", "EB"};
    double amount = (double)bytes / KIB;
    size_t unit = 0;
    struct size_text size;

    for (; amount >= 1000; unit++)
        amount /= KIB;
    (void)snprintf(size.text, sizeof size.text, "%.*f %s", amount < 10 && unit > 0, amount,
                   units[unit]);
    return size;
}
