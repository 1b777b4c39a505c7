/* Takes each op to the replica that holds its key, and keeps it in a queue for as long as it has to
 * wait. What the op comes to is decide.h's business. */
#pragma once

#include "kv/op.h"

struct kv_range;

struct node_queues {
    struct list submitted; /* ops to serve; the node's ports append to it */
    struct list fetching;  /* ops that wait for the device */
    struct list mailboxes; /* that have finished ops staged */
    bool wants_split;      /* of `wanted_split`, for a flush that was sent before a merge */
    struct span wanted_split;
};

struct range_queues {
    struct list unready;   /* wait for the chain, a lease or a grant */
    struct list throttled; /* writes that wait for room, in order */
    struct list writes;    /* wait for their records to commit, in order */
    struct list reads;     /* wait for the records that their answers rest on to commit */
    uint64_t seen_changes; /* the replica's count, when `unready` was last tried */
    uint64_t window_bytes; /* of the records of `writes` */
    uint64_t window_records;
};

void serve_init(struct node_queues *queues);
void serve_init_range(struct range_queues *queues);
void serve_free(struct node_queues *queues);

/* Serves the submitted ops, as far as they can go. */
void serve_submitted(struct kv *kv);

/* Hands the ops that have finished in this turn back to their fronts. */
void serve_publish(struct kv *kv);

/* Gives the range's waiting ops another try. */
void serve_waiting(struct kv_range *range);

/* Answers the ops whose records have committed. */
void serve_committed(struct kv_range *range);

/* The incarnation has ended: writes in flight go back to their fronts, and the rest start again. */
void serve_interrupt(struct kv_range *range);

/* Fails the ops that are past their deadline, or that a failed disk will never let through. */
void serve_expire(struct kv_range *range);
