/* The inside of a node, shared by the files of this directory. Each part is written by the module
 * that declares it, under the node's lock. */
#pragma once

#include "kv/kv.h"
#include "kv/view.h"
#include "node/layout.h"
#include "node/node.h"
#include "node/room.h"
#include "node/turn.h"

struct node {
    /* What other threads read without the lock, on cache lines that seldom change. */
    struct reclaim reclaim;
    alignas(CACHE_LINE_BYTES) _Atomic(struct view *) view;
    struct expiry_clock clock; /* which is also the site's `env.clock` */

    alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex;
    struct node_config config;
    struct node_hooks hooks;
    struct membership *membership;
    struct list ports;
    struct list greetings; /* accepted links that have not said who they are */
    struct secret_progress secret_progress;
    uint64_t started_ms;
    uint64_t leaving_since_ms;

    struct site site;
    struct kv kv;
    struct layout layout;
    struct node_room room;
    struct timers timers;
};

static inline struct kv_range *node_range(const struct node *node, size_t position)
{
    return kv_range_of(node->site.replicas[position]);
}
