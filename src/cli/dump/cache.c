#include "cli/dump/cache.h"

#include "base/clock.h"
#include "item/decimal.h"
#include "proto/admin.h"
#include "proto/base64.h"

enum {
    MEMCACHED_BASE64_KEY_MAX_BYTES = KEY_MAX_BYTES / 4 * 3, /* it limits the encoded length */
};

bool cache_blame_key(struct slice key, struct error *error)
{
    struct buffer text = {0};

    format_escaped_key(&text, key);
    error_wrap(error, "key %.*s%s", (int)min_size(buffer_length(&text), CACHE_QUOTED_MAX_BYTES),
               text.memory, buffer_length(&text) > CACHE_QUOTED_MAX_BYTES ? "..." : "");
    buffer_free(&text);
    return false;
}

uint32_t cache_now(const struct cache *cache)
{
    return (uint32_t)(clock_unix_seconds(&clock_system) + cache->clock_lead_seconds);
}

/* Other control bytes are safe in a word, and base64 would make a long key too long. */
static bool needs_base64(struct slice key)
{
    for (size_t i = 0; i < key.length; i++) {
        char byte = key.bytes[i];
        if (byte == ' ' || byte == '\r' || byte == '\n' || byte == '\0')
            return true;
    }
    return false;
}

bool cache_can_name(const struct cache *cache, struct slice key)
{
    return cache->is_fawnd || cache->protocol == CACHE_BINARY ||
           key.length <= MEMCACHED_BASE64_KEY_MAX_BYTES || !needs_base64(key);
}

struct cache_command *cache_push(struct cache *cache, struct slice key)
{
    assert(cache->in_flight < CACHE_WINDOW && key.length <= KEY_MAX_BYTES);

    struct cache_command *command =
        &cache->window[(cache->oldest + cache->in_flight++) % CACHE_WINDOW];
    *command = (struct cache_command){.key_bytes = key.length};
    memcpy(command->key, key.bytes, key.length);
    return command;
}

struct cache_command cache_pop(struct cache *cache)
{
    size_t oldest = cache->oldest;

    assert(cache->in_flight > 0);
    cache->oldest = (oldest + 1) % CACHE_WINDOW;
    cache->in_flight--;
    return cache->window[oldest];
}

struct cache_command *cache_begin(struct cache *cache, struct slice verb, struct slice key)
{
    struct buffer *output = &cache->link.output;

    assert(cache->protocol == CACHE_META && key.length <= KEY_MAX_BYTES);
    buffer_append(output, verb);
    buffer_append(output, SLICE(" "));
    if (needs_base64(key)) {
        char *at = buffer_reserve(output, BASE64_KEY_MAX_BYTES + 1);
        buffer_commit(output, (size_t)(base64_write_key(at, key) - at));
    } else {
        buffer_append(output, key);
    }
    return cache_push(cache, key);
}

void cache_add_number(struct cache *cache, struct slice prefix, uint64_t number)
{
    buffer_append(&cache->link.output, prefix);

    char *at = buffer_reserve(&cache->link.output, DECIMAL_MAX_BYTES);
    buffer_commit(&cache->link.output, (size_t)(decimal_write(at, number) - at));
}

void cache_end_line(struct cache *cache, struct slice key)
{
    buffer_append(&cache->link.output, needs_base64(key) ? SLICE(" b\r\n") : SLICE("\r\n"));
}

void cache_invalidate(struct cache *cache, struct slice key, uint64_t cas)
{
    cache_begin(cache, SLICE("md"), key)->is_invalidation = true;
    buffer_append(&cache->link.output, SLICE(" I"));
    if (cas != 0) /* as it is under -C */
        cache_add_number(cache, SLICE(" C"), cas);
    cache_end_line(cache, key);
}

bool cache_await(struct cache *cache, struct cache_command *command, struct slice *reply,
                 struct error *error)
{
    assert(cache->in_flight > 0);
    if (!cache_link_read_line(&cache->link, reply, error))
        return false;
    *command = cache_pop(cache);
    return true;
}
