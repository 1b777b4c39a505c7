#include "server/admin/stats_prefix.h"

#include <inttypes.h>

#include "base/memory.h"
#include "proto/admin.h"

struct prefix {
    uint64_t gets;
    uint64_t hits;
    uint64_t sets;
    uint64_t deletes;
    size_t length;
    char name[];
};

void prefixes_init(struct prefixes *prefixes, char delimiter)
{
    pthread_mutex_init(&prefixes->lock, NULL);
    prefixes->count = 0;
    prefixes->delimiter = delimiter;
}

void prefixes_destroy(struct prefixes *prefixes)
{
    prefixes_clear(prefixes);
    pthread_mutex_destroy(&prefixes->lock);
}

void prefixes_clear(struct prefixes *prefixes)
{
    pthread_mutex_lock(&prefixes->lock);
    while (prefixes->count > 0)
        free(prefixes->sorted[--prefixes->count]);
    pthread_mutex_unlock(&prefixes->lock);
}

static int compare(struct slice name, const struct prefix *prefix)
{
    int order = memcmp(name.bytes, prefix->name, min_size(name.length, prefix->length));

    return order != 0 ? order : (int)name.length - (int)prefix->length;
}

/* Returns NULL if the prefix is new and there is no room. */
static struct prefix *find_or_add(struct prefixes *prefixes, struct slice name)
{
    size_t low = 0;

    for (size_t high = prefixes->count; low < high;) {
        size_t middle = (low + high) / 2;
        int order = compare(name, prefixes->sorted[middle]);
        if (order == 0)
            return prefixes->sorted[middle];
        if (order < 0)
            high = middle;
        else
            low = middle + 1;
    }
    if (prefixes->count == PREFIXES_MAX)
        return NULL;

    struct prefix *prefix = memory_zeroed(1, sizeof *prefix + name.length);
    prefix->length = name.length;
    memcpy(prefix->name, name.bytes, name.length);
    for (size_t i = prefixes->count++; i > low; i--)
        prefixes->sorted[i] = prefixes->sorted[i - 1];
    prefixes->sorted[low] = prefix;
    return prefix;
}

void prefixes_count(struct prefixes *prefixes, const struct request *request,
                    const struct reply *reply)
{
    const unsigned touch_only = REQUEST_TOUCH | REQUEST_NO_VALUE;
    bool is_get = request->command == COMMAND_GET && (request->options & touch_only) != touch_only;
    bool is_set = request->command >= COMMAND_SET && request->command <= COMMAND_PREPEND;
    bool is_delete = request->command == COMMAND_DELETE;
    const char *end = memchr(request->key.bytes, prefixes->delimiter, request->key.length);

    if (end == NULL || !(is_get || is_set || is_delete))
        return;

    pthread_mutex_lock(&prefixes->lock);
    struct slice name = {request->key.bytes, (size_t)(end - request->key.bytes)};
    struct prefix *prefix = find_or_add(prefixes, name);
    if (prefix != NULL) {
        prefix->gets += is_get;
        prefix->hits += is_get && reply->status == STATUS_OK;
        prefix->sets += is_set;
        prefix->deletes += is_delete;
    }
    pthread_mutex_unlock(&prefixes->lock);
}

void prefixes_dump(struct prefixes *prefixes, struct buffer *text)
{
    pthread_mutex_lock(&prefixes->lock);
    for (size_t i = 0; i < prefixes->count; i++) {
        const struct prefix *prefix = prefixes->sorted[i];
        buffer_append(text, SLICE("PREFIX "));
        format_escaped_key(text, (struct slice){prefix->name, prefix->length});
        buffer_printf(text, " get %" PRIu64 " hit %" PRIu64 " set %" PRIu64 " del %" PRIu64 "\r\n",
                      prefix->gets, prefix->hits, prefix->sets, prefix->deletes);
    }
    pthread_mutex_unlock(&prefixes->lock);
    buffer_append(text, SLICE("END\r\n"));
}
