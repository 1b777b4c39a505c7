#include "fake_log.h"

#include <string.h>

static void keep_line(struct log *log, enum log_level level, const char *line)
{
    struct fake_log *fake = CONTAINER_OF(log, struct fake_log, log);
    size_t length = strlen(line);

    if (fake->length + length + 2 > sizeof fake->text) {
        size_t dropped = fake->length / 2;
        fake->length -= dropped;
        memmove(fake->text, fake->text + dropped, fake->length);
    }
    assert(fake->length + length + 2 <= sizeof fake->text);
    memcpy(fake->text + fake->length, line, length);
    fake->length += length;
    fake->text[fake->length++] = '\n';
    fake->text[fake->length] = '\0';
    fake->lines[level]++;
}

void fake_log_init(struct fake_log *fake)
{
    *fake = (struct fake_log){.log.write = keep_line};
}

bool fake_log_has(const struct fake_log *fake, const char *text)
{
    return strstr(fake->text, text) != NULL;
}
