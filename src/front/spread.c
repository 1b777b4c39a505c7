#include "front/spread.h"

#include "front/dates.h"
#include "item/tally.h"

/* Monitoring has to work best when the cluster does not. */
enum { COUNT_TIMEOUT_MS = 1000 };

static struct task *new_child(struct front *front, struct task *parent,
                              const struct request *request, uint64_t first, uint64_t last)
{
    struct task *child = task_new(&front->tasks, request, first);

    child->parent = parent;
    child->last_hash = last;
    child->op.for_head = true;
    child->op.deadline_ms = parent->op.deadline_ms;
    parent->open_children++;
    return child;
}

struct task *spread_cut(struct front *front, struct task *child)
{
    if (front->map == NULL)
        return NULL;

    uint64_t last = span_last(map_range_of(front->map, child->op.hash)->span);
    if (child->last_hash <= last)
        return NULL;

    struct task *rest =
        new_child(front, child->parent, &child->op.request, last + 1, child->last_hash);
    rest->op.origin = child->op.origin;
    rest->op.chain_version = child->op.chain_version;
    child->last_hash = last;
    return rest;
}

static void add_to_tally(struct task *parent, const struct tally *part)
{
    struct tally sum = tally_decode(parent->op.reply.value);

    tally_add(&sum, part);
    buffer_clear(&parent->op.reply_bytes);
    tally_encode(&parent->op.reply_bytes, &sum);
    parent->op.reply.value = buffer_slice(&parent->op.reply_bytes);
}

struct task *spread_begin(struct front *front, struct task *parent)
{
    struct request request = {.command = parent->op.request.command};

    if (request.command == COMMAND_COUNT) {
        parent->op.deadline_ms = min_u64(parent->op.deadline_ms, front->now_ms + COUNT_TIMEOUT_MS);
        add_to_tally(parent, &(struct tally){0});
    } else {
        request.ttl = dates_fix_flush(front->expiry_clock, parent->op.request.ttl);
    }
    return new_child(front, parent, &request, 0, UINT64_MAX);
}

bool spread_goes_on(struct task *child)
{
    const struct reply *reply = &child->op.reply;

    if (reply->status != STATUS_OK)
        return false;
    if (child->op.request.command == COMMAND_COUNT) {
        struct tally part = tally_decode(reply->value);
        add_to_tally(child->parent, &part);
    }
    if (reply->last_hash < child->op.hash || reply->last_hash >= child->last_hash)
        return false;
    child->op.hash = reply->last_hash + 1;
    return true;
}

void spread_child_finished(struct front *front, struct task *child)
{
    struct task *parent = child->parent;
    uint8_t status = task_reply(child)->status;

    if (status != STATUS_OK && parent->op.request.command == COMMAND_COUNT)
        add_to_tally(parent, &(struct tally){.ranges_uncounted = 1});
    else if (status != STATUS_OK)
        parent->op.reply.status = status;
    task_release(&front->tasks, child);
    if (--parent->open_children == 0) {
        parent->is_finished = true;
        session_task_finished(front, parent);
    }
}
