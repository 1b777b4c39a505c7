/* The key-value layer gives a chain's records their meaning. It turns memcached's commands into
 * puts, deletes and watermarks, answers reads, and evicts. This is how the node drives it; ops go
 * in and out through serve.h. All calls are made under the node's lock. */
#pragma once

#include "kv/state.h"

void kv_init(struct kv *kv, struct site *site, const struct kv_config *config);

/* It has no ranges left. Frees the ops that it still has. */
void kv_free(struct kv *kv);

/* A range and its replica, which has yet to be placed. */
struct kv_range *kv_range_new(struct kv *kv, struct store *store);

/* After replica_close(). Takes a `struct kv_range`, as reclaim_retire() passes it. */
void kv_range_free(void *object);

/* Every HEARTBEAT_MS. Ages what counts in seconds if `is_new_second`. */
void kv_range_tick(struct kv_range *range, bool is_new_second);

/* While a head is paused it takes no writes, and its chain syncs what it has. */
void kv_range_pause(struct kv_range *range, bool is_paused);
