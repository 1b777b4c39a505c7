#include "front/hot.h"

#include "kv/grants.h"

enum {
    HOT_SCORE = 16,
    SCORE_MAX = 32,
    REFUSED_WAIT_MS = 100, /* before asking again when no grant came */
};

static struct hot_slot *slot_of(struct hot_cache *cache, uint64_t hash)
{
    return &cache->slots[hash % HOT_SLOTS];
}

/* With no other option, the answer for an item that is not stale depends on the item alone. */
static bool is_cacheable(const struct request *request)
{
    return request->command == COMMAND_GET && (request->options & ~REQUEST_CLAIM) == 0;
}

void hot_free(struct hot_cache *cache)
{
    for (size_t i = 0; i < HOT_SLOTS; i++)
        buffer_free(&cache->slots[i].bytes);
}

const struct reply *hot_find(struct hot_cache *cache, const struct request *request, uint64_t hash,
                             const struct clock *clock)
{
    struct hot_slot *slot = slot_of(cache, hash);

    if (slot->hash != hash || slot->until_ms == 0 || !is_cacheable(request) ||
        !slice_equal(request->key, (struct slice){slot->bytes.memory, slot->key_bytes}))
        return NULL;
    if (clock_steady_ms(clock) >= slot->until_ms) {
        slot->until_ms = 0;
        return NULL;
    }
    slot->score = SCORE_MAX;
    return &slot->reply;
}

bool hot_count(struct hot_cache *cache, const struct request *request, uint64_t hash,
               uint64_t now_ms)
{
    struct hot_slot *slot = slot_of(cache, hash);

    if (!is_cacheable(request))
        return false;
    if (slot->hash != hash && slot->score > 0) {
        slot->score--;
        return false;
    }
    if (slot->hash != hash) {
        slot->hash = hash;
        slot->until_ms = slot->ask_at_ms = 0;
    }
    slot->score += slot->score < SCORE_MAX;
    if (slot->score < HOT_SCORE || now_ms < slot->ask_at_ms)
        return false;
    /* It must earn each grant, or a key that has cooled would hold up writers for ever. */
    slot->score = HOT_SCORE / 2;
    slot->ask_at_ms = now_ms + REFUSED_WAIT_MS;
    return true;
}

void hot_keep(struct hot_cache *cache, struct slice key, uint64_t hash, const struct reply *reply,
              uint64_t asked_ms)
{
    struct hot_slot *slot = slot_of(cache, hash);

    if (slot->hash != hash || (reply->marks & ITEM_STALE) ||
        reply->value.length > GRANT_VALUE_MAX_BYTES)
        return;
    buffer_clear(&slot->bytes);
    buffer_append(&slot->bytes, key);
    buffer_append(&slot->bytes, reply->value);
    slot->key_bytes = key.length;
    slot->reply = *reply;
    slot->reply.value.bytes = slot->bytes.memory + key.length;
    slot->reply.marks |= ITEM_FETCHED;
    slot->until_ms = asked_ms + GRANT_MS;
    slot->ask_at_ms = 0;
}
