#include "cli/dump/cache_listing.h"

#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "proto/words.h"

enum { BUSY_PAUSE_MS = 100 };

static bool ask(struct cache_listing *listing, struct error *error)
{
    struct cache_link *link = &listing->cache.link;

    buffer_append(&link->output, SLICE("lru_crawler metadump hash\r\n"));
    return cache_link_read_line(link, &listing->first_line, error);
}

static bool is_busy(struct slice line)
{
    return slice_take_prefix(&line, SLICE("BUSY")) ||
           slice_take_prefix(&line, SLICE("ERROR locked"));
}

/* memcached has one crawler, which may be at other work, and cannot start while its table grows. */
static bool ask_until_idle(struct cache_listing *listing, struct error *error)
{
    struct cache *cache = &listing->cache;

    for (uint32_t waited_ms = 0; waited_ms < cache->link.timeout_ms; waited_ms += BUSY_PAUSE_MS) {
        if (cache->is_fawnd || !cache->is_growing) {
            if (!ask(listing, error))
                return false;
            if (!is_busy(listing->first_line))
                return true;
        }
        (void)poll(NULL, 0, BUSY_PAUSE_MS);
        if (!cache_read_stats(cache, error))
            return false;
    }
    return error_set(error, "it stays busy with another listing, or with growing; try again later");
}

static bool can_list(const struct cache *cache, struct error *error)
{
    if (cache->protocol == CACHE_META)
        return true;
    return error_set(error, "it takes only the binary protocol, which cannot list keys: %s",
                     cache->is_fawnd
                         ? "with -S, upgrade it; with -B binary, add a listener with proto[ascii]"
                         : "a memcached with -S or -B binary cannot be copied from");
}

/* In memcached, `all` walks the LRUs, and misses items that move meanwhile. */
static bool start(struct cache_listing *listing, struct error *error)
{
    if (!can_list(&listing->cache, error) || !ask_until_idle(listing, error))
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

static enum source_step read_entry(struct cache_listing *listing, struct item *item,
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

/* Not in /tmp, which is often memory. */
static const char *spool_directory(void)
{
    const char *directory = getenv("TMPDIR");

    return directory != NULL && directory[0] != '\0' ? directory : "/var/tmp";
}

static bool blame_spool(struct error *error)
{
    return error_set(error, "cannot keep its keys in %s: %s; set $TMPDIR to a directory with room",
                     spool_directory(), strerror(errno));
}

static FILE *open_spool(void)
{
    char path[PATH_MAX];

    (void)snprintf(path, sizeof path, "%s/fawnd-keys-XXXXXX", spool_directory());
    int fd = mkstemp(path);
    if (fd < 0)
        return NULL;
    (void)unlink(path);
    return fdopen(fd, "w+");
}

/* An entry is a byte of length, the key and the deadline. */
static bool fill_spool(struct cache_listing *listing, struct error *error)
{
    FILE *spool = listing->spool = open_spool();
    struct item item;
    enum source_step step;

    if (spool == NULL)
        return blame_spool(error);
    while ((step = read_entry(listing, &item, error)) == SOURCE_ITEM) {
        if (fputc((int)item.key.length, spool) == EOF ||
            fwrite(item.key.bytes, item.key.length, 1, spool) != 1 ||
            fwrite(&item.deadline, sizeof item.deadline, 1, spool) != 1)
            return blame_spool(error);
    }
    return step == SOURCE_END && (fseek(spool, 0, SEEK_SET) == 0 || blame_spool(error));
}

static enum source_step read_spool(struct cache_listing *listing, struct item *item,
                                   struct error *error)
{
    int length = fgetc(listing->spool);

    if (length == EOF && !ferror(listing->spool))
        return SOURCE_END;
    *item = (struct item){.key = {listing->key, (size_t)length}};
    if (item->key.length <= KEY_MAX_BYTES &&
        fread(listing->key, item->key.length, 1, listing->spool) == 1 &&
        fread(&item->deadline, sizeof item->deadline, 1, listing->spool) == 1)
        return SOURCE_ITEM;
    blame_spool(error);
    return SOURCE_FAILED;
}

bool cache_listing_open(struct cache_listing *listing, const char *address,
                        const struct cache_access *access, struct error *error)
{
    *listing = (struct cache_listing){0};
    return cache_open(&listing->cache, address, access, error) && start(listing, error) &&
           (listing->cache.is_fawnd || fill_spool(listing, error));
}

void cache_listing_close(struct cache_listing *listing)
{
    if (listing->spool != NULL)
        (void)fclose(listing->spool);
    cache_close(&listing->cache);
}

enum source_step cache_listing_next(struct cache_listing *listing, struct item *item,
                                    struct error *error)
{
    return (listing->spool != NULL ? read_spool : read_entry)(listing, item, error);
}
