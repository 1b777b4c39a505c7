/* A request on its way through a node, and the mailbox that it comes back in. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "chain/entry.h"
#include "item/request.h"
#include "store/store.h"

/* The values travel between nodes: add to the end. */
enum op_outcome {
    OP_ANSWERED,
    OP_GRANTED,     /* answered, and the front may repeat the answer for GRANT_MS from its asking */
    OP_MISDIRECTED, /* not applied: this node cannot serve it, or the maps differ */
    OP_INTERRUPTED, /* perhaps applied: the chain changed before it committed */
    OP_NEEDS_HEAD,  /* a read that only the head can answer */
    OP_OVER_LIMIT,  /* not applied: a get whose value, of `reply.value_bytes`, is over its limit */
    OP_OUTCOME_COUNT,
};

/* An op lies at the start of its allocation, so a node can free one whose front has gone. */
struct op {
    struct list entry;
    struct mailbox *mailbox; /* NULL once abandoned */

    /* Set by the front. */
    struct request request;
    struct buffer request_bytes;
    uint64_t hash;
    uint64_t deadline_ms;
    bool for_head;
    bool wants_grant;
    atomic_bool is_given_up; /* its front has timed it out, so it must not be applied any more */
    uint64_t chain_version;  /* these two only if `for_head` */
    struct origin origin;

    /* Set by the node. */
    enum op_outcome outcome;
    struct reply reply;
    struct buffer reply_bytes;

    /* Private to serve.c. */
    struct kv *kv;
    struct store_wait wait;
    uint64_t depends;    /* it is answered when this version commits */
    size_t window_bytes; /* what its record takes of the chain's window */
};

/* Where a front collects its finished ops. The node stages them during a turn, and publishes them
 * all at its end. */
struct mailbox {
    void (*wake)(void *context);
    void *context;

    /* Under the node's lock. */
    struct list entry;  /* among the mailboxes with something staged */
    struct list staged; /* ops that finished in this turn */
    bool attended;      /* its owner holds the lock, and needs no waking */

    pthread_mutex_t mutex;
    struct list ready;
    atomic_bool has_ready;
};

void op_free(struct op *op);

/* Sets the reply, with a copy of its value. */
void op_set_reply(struct op *op, const struct reply *reply);

/* Sets the reply to one that describes the item, but leaves out its value. */
void op_set_reply_without_value(struct op *op, const struct reply *reply);

void mailbox_init(struct mailbox *mailbox, void (*wake)(void *context), void *context);
void mailbox_destroy(struct mailbox *mailbox);

/* The node's: makes the staged ops ready, and wakes the owner if need be. */
void mailbox_publish(struct mailbox *mailbox);

/* The owner's, with no need for the node's lock: moves the ready ops to `ops`. */
void mailbox_collect(struct mailbox *mailbox, struct list *ops);

/* A write may be in line for room behind large values, and the evictions that make room for them.
 * It outlives its deadline while such values are being stored, up to a point. */
enum { OP_PATIENCE_MAX_MS = 30000 };

static inline bool op_is_overdue(const struct op *op, uint64_t now_ms, uint64_t moving_until_ms)
{
    return op->deadline_ms <= now_ms && (!op->for_head || moving_until_ms <= now_ms ||
                                         op->deadline_ms + OP_PATIENCE_MAX_MS <= now_ms);
}

static inline struct op *op_of(struct list *entry)
{
    return CONTAINER_OF(entry, struct op, entry);
}
