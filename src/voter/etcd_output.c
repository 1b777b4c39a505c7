#include "voter/etcd_output.h"

#include <ctype.h>
#include <jansson.h>

static const char *member(const json_t *entry, const char *name)
{
    const char *text = json_string_value(json_object_get(entry, name));

    return text != NULL ? text : "";
}

static enum etcd_line_kind classify(const char *level, const char *message)
{
    if (strcmp(level, "fatal") == 0 || strcmp(level, "panic") == 0 ||
        strstr(message, "permanently removed") != NULL)
        return ETCD_LINE_FATAL;
    if (strstr(message, "slow fdatasync") != NULL || strstr(message, "alarm") != NULL ||
        strstr(message, "corrupt") != NULL || strstr(message, "space") != NULL)
        return ETCD_LINE_NOTABLE;
    return ETCD_LINE_CHATTER;
}

enum etcd_line_kind etcd_output_read_line(struct slice line, struct error *message)
{
    json_t *entry = json_loadb(line.bytes, line.length, JSON_DECODE_INT_AS_REAL, NULL);
    const char *detail = member(entry, json_object_get(entry, "error") ? "error" : "took");
    enum etcd_line_kind kind = ETCD_LINE_PLAIN;

    if (member(entry, "msg")[0] == '\0') {
        error_set(message, "%.*s", (int)min_size(line.length, sizeof message->text), line.bytes);
    } else {
        error_set(message, "%s%s%s", member(entry, "msg"), detail[0] != '\0' ? ": " : "", detail);
        kind = classify(member(entry, "level"), message->text);
    }
    json_decref(entry);
    return kind;
}

static unsigned take_number(struct slice *text)
{
    unsigned number = 0;

    for (int digits = 0; digits < 2 && text->length > 0 && isdigit((unsigned char)text->bytes[0]);
         digits++)
        number = 10 * number + (unsigned)(slice_take(text, 1).bytes[0] - '0');
    return number;
}

unsigned etcd_output_read_version(struct slice line)
{
    if (!slice_take_prefix(&line, SLICE("etcd Version: ")))
        return 0;

    unsigned major = take_number(&line);
    return slice_take_prefix(&line, SLICE(".")) ? 100 * major + take_number(&line) : 0;
}
