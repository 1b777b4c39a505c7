#include "cli/dump/cache_writer.h"

#include "cli/dump/cache_packet.h"
#include "proto/big_endian.h"
#include "proto/words.h"

enum {
    BATCH_BYTES = 64 * KIB,
    UNSENT_MAX_BYTES = MIB,
};

static bool count(struct cache_writer *writer, enum cache_fate fate, struct slice key)
{
    if (writer->counts[fate]++ == 0)
        cache_blame_key(key, &writer->examples[fate]);
    return true;
}

/* The rest of the reply is " cCAS". */
static void mark_stale(struct cache *cache, struct slice key, struct slice rest)
{
    uint64_t cas = 0;

    if (slice_take_prefix(&rest, SLICE(" c")))
        (void)decimal_parse(word_next(&rest), &cas);
    cache_invalidate(cache, key, cas);
}

/* A refusal of one item is counted. Any other error would come back for each of the rest. */
static bool take_meta_reply(struct cache_writer *writer, struct error *error)
{
    struct cache_command command;
    struct slice reply;

    if (!cache_await(&writer->cache, &command, &reply, error))
        return false;

    struct slice key = cache_command_key(&command);
    struct slice rest = reply;
    struct slice code = word_next(&rest);

    if (command.is_invalidation && code.length == 2) /* HD, or the item has changed */
        return true;
    if (slice_equal(code, SLICE("HD"))) {
        if (command.is_stale)
            mark_stale(&writer->cache, key, rest);
        return count(writer, FATE_STORED, key);
    }
    if (slice_equal(code, SLICE("NS")) && writer->keeps_existing)
        return count(writer, FATE_KEPT, key);
    if (!command.is_invalidation && slice_take_prefix(&rest, SLICE(" object too large")))
        return count(writer, FATE_TOO_LARGE, key);
    if (!command.is_invalidation && slice_take_prefix(&rest, SLICE(" out of memory storing")))
        return count(writer, FATE_NO_ROOM, key);
    return cache_refuse_reply(reply, error) || cache_blame_key(key, error);
}

static bool take_binary_reply(struct cache_writer *writer, struct error *error)
{
    struct cache_packet response;

    if (!cache_packet_read(&writer->cache.link, &response, error))
        return false;

    struct cache_command command = cache_pop(&writer->cache);
    struct slice key = cache_command_key(&command);
    if (response.status == BINARY_OK)
        return count(writer, FATE_STORED, key);
    if (response.status == BINARY_EXISTS && writer->keeps_existing)
        return count(writer, FATE_KEPT, key);
    if (response.status == BINARY_TOO_LARGE)
        return count(writer, FATE_TOO_LARGE, key);
    if (response.status == BINARY_NO_MEMORY)
        return count(writer, FATE_NO_ROOM, key);
    return cache_packet_refuse(&response, error) || cache_blame_key(key, error);
}

static bool take_reply(struct cache_writer *writer, struct error *error)
{
    bool is_binary = writer->cache.protocol == CACHE_BINARY;

    if ((is_binary ? take_binary_reply : take_meta_reply)(writer, error))
        return true;
    writer->has_failed = true;
    return error_wrap(error, "%s", writer->cache.address);
}

static void send_binary(struct cache_writer *writer, const struct item *item)
{
    char extras[sizeof item->flags + sizeof item->deadline];
    const struct cache_packet request = {
        .opcode = writer->keeps_existing ? OPCODE_ADD : OPCODE_SET,
        .extras = {extras, sizeof extras},
        .key = item->key,
        .value = item->value,
    };

    store_be32(extras, item->flags);
    store_be32(extras + sizeof item->flags, item->deadline);
    cache_push(&writer->cache, item->key);
    cache_packet_send(&writer->cache.link, &request);
}

static void send_meta(struct cache_writer *writer, const struct item *item)
{
    struct cache *cache = &writer->cache;
    struct buffer *output = &cache->link.output;
    bool is_stale = item->marks & ITEM_STALE;

    cache_begin(cache, SLICE("ms"), item->key)->is_stale = is_stale;
    cache_add_number(cache, SLICE(" "), item->value.length);
    cache_add_number(cache, SLICE(" F"), item->flags);
    cache_add_number(cache, SLICE(" T"), item->deadline);
    if (is_stale)
        buffer_append(output, SLICE(" c"));
    if (writer->keeps_existing)
        buffer_append(output, SLICE(" ME"));
    cache_end_line(cache, item->key);
    buffer_append(output, item->value);
    buffer_append(output, SLICE("\r\n"));
}

static bool is_congested(const struct cache *cache)
{
    return cache->in_flight == CACHE_WINDOW ||
           (cache->in_flight > 0 && buffer_length(&cache->link.output) > UNSENT_MAX_BYTES);
}

static bool put(struct sink *sink, const struct item *item, struct error *error)
{
    struct cache_writer *writer = CONTAINER_OF(sink, struct cache_writer, sink);
    struct cache *cache = &writer->cache;
    size_t unsent_bytes = buffer_length(&cache->link.output);

    if (item->deadline != 0 && item->deadline <= cache_now(cache))
        return count(writer, FATE_EXPIRED, item->key);
    if (!cache_can_name(cache, item->key))
        return count(writer, FATE_BAD_KEY, item->key);
    if (cache->protocol == CACHE_BINARY && (item->marks & ITEM_STALE))
        return count(writer, FATE_STALE, item->key);
    (cache->protocol == CACHE_BINARY ? send_binary : send_meta)(writer, item);
    if (buffer_length(&cache->link.output) / BATCH_BYTES > unsent_bytes / BATCH_BYTES)
        cache_link_push(&cache->link);
    while (is_congested(cache)) {
        if (!take_reply(writer, error))
            return false;
    }
    return true;
}

bool cache_writer_open(struct cache_writer *writer, const char *address,
                       const struct cache_access *access, bool keeps_existing, struct error *error)
{
    *writer = (struct cache_writer){.sink.put = put, .keeps_existing = keeps_existing};
    return cache_open(&writer->cache, address, access, error) || error_wrap(error, "%s", address);
}

bool cache_writer_finish(struct cache_writer *writer, struct error *error)
{
    struct cache *cache = &writer->cache;
    uint64_t evictions = cache->evictions;

    while (cache->in_flight > 0) {
        if (!take_reply(writer, error))
            return false;
    }
    if (!cache_read_stats(cache, error))
        return error_wrap(error, "%s", cache->address);
    writer->evictions = cache->evictions - min_u64(evictions, cache->evictions);
    return true;
}
