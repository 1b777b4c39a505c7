#include "kv/grants.h"

static struct grant *slot_of(struct grants *grants, uint64_t hash)
{
    return &grants->slots[hash % GRANT_SLOTS];
}

bool grants_give(struct grants *grants, uint64_t hash, uint64_t version, uint64_t now_ms)
{
    struct grant *grant = slot_of(grants, hash);

    if (version > grants->quiet_version || now_ms < grants->closed_until_ms)
        return false;
    /* The waiting write gets its turn before the next grant, even if it is a little late. */
    if (grant->is_awaited && now_ms < grant->until_ms + GRANT_HOLD_MS)
        return false;
    if (grant->hash != hash && now_ms < grant->until_ms)
        return false;
    *grant = (struct grant){.hash = hash, .until_ms = now_ms + GRANT_HOLD_MS};
    grants->until_ms = grant->until_ms;
    return true;
}

uint64_t grants_drain_key(struct grants *grants, uint64_t hash, uint64_t now_ms)
{
    if (now_ms >= grants->until_ms)
        return now_ms;

    struct grant *grant = slot_of(grants, hash);
    if (grant->hash != hash || now_ms >= grant->until_ms)
        return now_ms;
    grant->is_awaited = true;
    return grant->until_ms;
}

uint64_t grants_drain_all(struct grants *grants, uint64_t now_ms)
{
    if (now_ms >= grants->until_ms)
        return now_ms;
    grants->closed_until_ms = grants->until_ms + GRANT_HOLD_MS;
    return grants->until_ms;
}

void grants_age(struct grants *grants, uint64_t last)
{
    grants->quiet_version = grants->sampled_version;
    grants->sampled_version = last;
}
