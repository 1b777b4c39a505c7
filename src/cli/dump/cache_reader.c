#include "cli/dump/cache_reader.h"

#include "proto/words.h"

enum { CLOCK_SLACK_SECONDS = 5 }; /* clocks count whole seconds, and a busy memcached's lags */

/* The first line of a hit. */
struct hit {
    uint32_t value_bytes;
    uint32_t flags;
    int64_t ttl; /* -1 is never */
    uint64_t cas;
    bool is_stale;
    bool is_won;
};

/* `u` keeps the fetch from counting as a use, which would upset eviction. */
static bool request(struct cache *cache, const struct item *listed, struct error *error)
{
    if (!cache_can_name(cache, listed->key)) {
        error_set(error, "memcached cannot fetch a binary key of this length by the text protocol; "
                         "delete it, and try again");
        return cache_blame_key(listed->key, error);
    }

    struct cache_command *command = cache_begin(cache, SLICE("mg"), listed->key);
    command->deadline = listed->deadline;
    command->queued_at = cache_now(cache);
    buffer_append(&cache->link.output, SLICE(" v f t c u"));
    cache_end_line(cache, listed->key);
    return true;
}

/* Half a window at a time, so that requests leave in batches. */
static bool refill(struct cache_reader *reader, struct error *error)
{
    struct cache *cache = &reader->cache;
    struct item listed;

    if (cache->in_flight > CACHE_WINDOW / 2)
        return true;
    while (!reader->has_listed_all && cache->in_flight < CACHE_WINDOW) {
        enum source_step step = cache_listing_next(&reader->listing, &listed, error);

        if (step == SOURCE_FAILED || (step == SOURCE_ITEM && !request(cache, &listed, error)))
            return false;
        reader->has_listed_all = step == SOURCE_END;
    }
    cache_link_push(&cache->link);
    return true;
}

static bool parse_hit(struct slice line, struct hit *hit)
{
    bool has_flags = false;
    bool has_ttl = false;

    *hit = (struct hit){0};
    if (!slice_equal(word_next(&line), SLICE("VA")) ||
        !word_to_u32(word_next(&line), &hit->value_bytes))
        return false;
    for (struct slice word; (word = word_next(&line)).length > 0;) {
        char letter = slice_take(&word, 1).bytes[0];

        if (letter == 'f')
            has_flags = word_to_u32(word, &hit->flags);
        else if (letter == 't')
            has_ttl = word_to_i64(word, &hit->ttl);
        else if (letter == 'c')
            (void)decimal_parse(word, &hit->cas);
        hit->is_stale |= letter == 'X';
        hit->is_won |= letter == 'W';
    }
    return has_flags && has_ttl && hit->ttl >= -1 && hit->ttl <= UINT32_MAX &&
           hit->value_bytes <= TRANSFER_VALUE_MAX_BYTES;
}

/* The listing has the exact deadline, but the item may have changed since. The fetch has the TTL of
 * this very value, as of some moment between the request and now. */
static uint32_t find_deadline(const struct cache *cache, const struct cache_command *command,
                              int64_t ttl)
{
    if (ttl < 0)
        return 0;

    int64_t earliest = command->queued_at + ttl;
    if (command->deadline >= earliest - CLOCK_SLACK_SECONDS &&
        command->deadline <= cache_now(cache) + ttl + CLOCK_SLACK_SECONDS)
        return command->deadline;
    return (uint32_t)min_u64((uint64_t)earliest, UINT32_MAX);
}

/* Leaves the item without a key if the reply has none. */
static bool take_reply(struct cache_reader *reader, struct item *item, struct error *error)
{
    struct cache *cache = &reader->cache;
    struct slice reply;
    struct hit hit;

    if (!cache_await(cache, &reader->current, &reply, error))
        return false;
    if (reader->current.is_invalidation || slice_equal(reply, SLICE("EN")))
        return true;

    struct slice key = cache_command_key(&reader->current);
    if (!parse_hit(reply, &hit))
        return cache_refuse_reply(reply, error) || cache_blame_key(key, error);
    /* The first to fetch a stale item wins the right to recache it. That belongs to a client. */
    if (hit.is_won)
        cache_invalidate(cache, key, hit.cas);
    *item = (struct item){.key = key,
                          .flags = hit.flags,
                          .deadline = find_deadline(cache, &reader->current, hit.ttl),
                          .marks = hit.is_stale ? ITEM_STALE : 0};
    return cache_link_read_value(&cache->link, hit.value_bytes, &item->value, error);
}

static enum source_step next(struct source *source, struct item *item, struct error *error)
{
    struct cache_reader *reader = CONTAINER_OF(source, struct cache_reader, source);

    *item = (struct item){0};
    while (refill(reader, error)) {
        if (reader->cache.in_flight == 0)
            return SOURCE_END;
        if (!take_reply(reader, item, error))
            break;
        if (item->key.length > 0) {
            source->done++;
            return SOURCE_ITEM;
        }
    }
    error_wrap(error, "%s", reader->cache.address);
    return SOURCE_FAILED;
}

bool cache_reader_open(struct cache_reader *reader, const char *address,
                       const struct cache_access *access, struct error *error)
{
    *reader = (struct cache_reader){.source.next = next};
    if (!cache_listing_open(&reader->listing, address, access, error) ||
        !cache_open(&reader->cache, address, access, error))
        return error_wrap(error, "%s", address);
    reader->source.total = reader->cache.items;
    return true;
}

void cache_reader_close(struct cache_reader *reader)
{
    cache_listing_close(&reader->listing);
    cache_close(&reader->cache);
}
