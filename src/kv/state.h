/* The key-value layer's state: one `struct kv` for the node, and a `struct kv_range` around each
 * of its replicas. Each part is written by the module that declares it. */
#pragma once

#include "chain/replica.h"
#include "kv/evict.h"
#include "kv/grants.h"
#include "kv/serve.h"

struct kv_config {
    uint64_t memory_bytes; /* -m, which may change */
    bool evicts;           /* false under -M */
    /* An item is being evicted. May be NULL. */
    void (*evicted)(void *context, const struct item *item, bool was_read);
    void *context;
};

struct kv {
    struct site *site;
    struct kv_config config;
    struct node_queues queues;
    struct evict_history evicted;
    struct buffer encoded_reply;
};

struct kv_range {
    struct replica replica;
    struct kv *kv;
    struct list entry; /* the node's, for a range that it has retired */
    bool is_paused;    /* it takes no writes, so that it can be merged */
    struct range_queues queues;
    struct eviction eviction;
    struct grants grants;
};

static inline struct kv_range *kv_range_of(const struct replica *replica)
{
    return CONTAINER_OF(replica, struct kv_range, replica);
}

/* The Unix time of the range's delayed flush, or 0. */
static inline uint32_t kv_flush_at(const struct kv_range *range)
{
    return atomic_load(&range->replica.gate.flush_at);
}
