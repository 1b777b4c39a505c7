#include "cli/cache_listing.h"

#include <ctype.h>
#include <poll.h>
#include <stdlib.h>

#include "proto/words.h"

enum { BUSY_PAUSE_MS = 100 };

static bool ask(struct cache_listing *listing, const char *what, struct error *error)
{
    struct cache_link *link = &listing->cache.link;

    buffer_printf(&link->output, "lru_crawler metadump %s\r\n", what);
    return cache_link_read_line(link, &listing->first_line, error);
}

/* memcached has one crawler, which may be at its own work, or shut out while its table grows. */
static bool is_busy(struct slice line)
{
    return slice_take_prefix(&line, SLICE("BUSY")) ||
           slice_take_prefix(&line, SLICE("ERROR locked"));
}

static bool ask_until_idle(struct cache_listing *listing, const char *what, struct error *error)
{
    uint32_t patience_ms = listing->cache.link.timeout_seconds * 1000;

    for (uint32_t waited_ms = 0; waited_ms < patience_ms; waited_ms += BUSY_PAUSE_MS) {
        if (!ask(listing, what, error))
            return false;
        if (!is_busy(listing->first_line))
            return true;
        (void)poll(NULL, 0, BUSY_PAUSE_MS);
    }
    return error_set(error, "its crawler stays busy, as with another dump; try again later");
}

/* In memcached, `all` walks the LRUs, and misses items that move meanwhile. */
bool cache_listing_open(struct cache_listing *listing, const char *address,
                        const struct cache_access *access, struct error *error)
{
    if (!cache_open(&listing->cache, address, access, error) ||
        !ask_until_idle(listing, "hash", error))
        return false;

    struct slice line = listing->first_line;
    if (slice_take_prefix(&line, SLICE("BADCLASS")))
        return error_set(error, "this memcached is too old to list every key: use "
                                "`memcached-tool HOST:PORT dump | fawnd load SERVER`");
    if (slice_equal(line, SLICE("ERROR metadump not allowed")))
        return error_set(error, "it does not list its keys: it runs with -X, or is a back node");
    if (slice_equal(line, SLICE("OK")))
        listing->first_line.length = 0;
    return true;
}

void cache_listing_close(struct cache_listing *listing)
{
    cache_close(&listing->cache);
}

static bool decode_key(struct slice text, char key[KEY_MAX_BYTES], size_t *length)
{
    for (*length = 0; text.length > 0 && *length < KEY_MAX_BYTES; ++*length) {
        key[*length] = slice_take(&text, 1).bytes[0];
        if (key[*length] != '%')
            continue;
        if (text.length < 2 || !isxdigit((unsigned char)text.bytes[0]) ||
            !isxdigit((unsigned char)text.bytes[1]))
            return false;
        key[*length] = (char)strtol((char[]){text.bytes[0], text.bytes[1], '\0'}, NULL, 16);
        slice_take(&text, 2);
    }
    return *length > 0 && text.length == 0;
}

/* "key=a%20b exp=-1 ..." */
static bool parse_entry(struct cache_listing *listing, struct slice line, struct item *item)
{
    struct slice key = word_next(&line);
    struct slice deadline = word_next(&line);

    *item = (struct item){.key.bytes = listing->key};
    return slice_take_prefix(&key, SLICE("key=")) &&
           decode_key(key, listing->key, &item->key.length) &&
           slice_take_prefix(&deadline, SLICE("exp=")) &&
           (slice_equal(deadline, SLICE("-1")) || word_to_u32(deadline, &item->deadline));
}

enum source_step cache_listing_next(struct cache_listing *listing, struct item *item,
                                    struct error *error)
{
    struct slice line = listing->first_line;

    listing->first_line.length = 0;
    if (line.length == 0 && !cache_link_read_line(&listing->cache.link, &line, error))
        return SOURCE_FAILED;
    if (slice_equal(line, SLICE("END")))
        return SOURCE_END;
    if (parse_entry(listing, line, item))
        return SOURCE_ITEM;
    cache_refuse_reply(line, error);
    return SOURCE_FAILED;
}
