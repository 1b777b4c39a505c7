#include "chain/copy.h"

#include "chain/commit.h"
#include "chain/reconfig.h"
#include "chain/sender.h"
#include "node/state.h"

void copy_stop(struct replica *replica)
{
    sender_close(&replica->copy);
    replica->copy_phase = COPY_NONE;
}

static bool is_source(const struct replica *replica)
{
    return replica->position >= 0 && !replica_has_successor(replica) &&
           replica->range.joiner != MAP_NO_NODE && span_equal(replica->span, replica->range.span);
}

void copy_place(struct replica *replica)
{
    if (replica->copy_phase == COPY_NONE)
        return;
    if (replica->copy_phase >= COPY_RUNNING && replica_has_successor(replica) &&
        replica->range.members[replica->position + 1] == replica->copy.number)
        replica->copy_phase = COPY_PARKED;
    else if (!is_source(replica) || replica->range.joiner != replica->copy.number)
        copy_stop(replica);
}

/* The cursor opens before the cut is sent, so that nothing the joiner needs is purged meanwhile. */
static void order_cut(struct replica *replica, const struct member_state *joiner)
{
    struct feed *copy = &replica->copy;
    struct member_state own = reconfig_own_state(replica);
    uint64_t keep = reconfig_usable_version(joiner, &own);

    sender_open(replica, copy, copy->number, copy->session, keep, UINT64_MAX);
    reconfig_send_cut(replica, copy->number, copy->session, keep, own.purged);
    replica->copy_phase = COPY_CUTTING;
}

static void receive_state(struct replica *replica, struct decoder *body)
{
    struct member_state joiner = reconfig_decode_state(body);

    if (joiner.is_known && replica->copy_phase == COPY_PROBING)
        order_cut(replica, &joiner);
    else if (replica->copy_phase == COPY_CUTTING && joiner.last == replica->copy.sent)
        replica->copy_phase = COPY_RUNNING;
    else
        copy_stop(replica);
}

void copy_receive(struct replica *replica, uint8_t type, struct message *message)
{
    if (type == MESSAGE_ASK && replica->copy_phase == COPY_PROBING &&
        message->session != replica->copy.session)
        replica->copy_is_probed = false;
    else if (type == MESSAGE_ASK)
        copy_stop(replica);
    else if (type == MESSAGE_STATE && message->session == replica->copy.session)
        receive_state(replica, message->body);
    else if (type == MESSAGE_ACK && message->session == replica->copy.session)
        commit_decode_ack(&replica->copy, message->body);
}

void copy_advance(struct replica *replica)
{
    struct feed *copy = &replica->copy;

    if (store_status(replica->store) != STORE_READY || copy->has_skipped) {
        copy_stop(replica);
        return;
    }
    if (replica->copy_phase == COPY_PARKED && replica_is_established(replica))
        copy_stop(replica);
    if (replica->copy_phase == COPY_NONE && is_source(replica) && replica_has_term(replica)) {
        replica->copy_phase = COPY_PROBING;
        replica->copy_is_probed = false;
        copy->number = replica->range.joiner;
        copy->session = random_id(&replica->node->env.random);
    }
    if (replica->copy_phase == COPY_PROBING && !replica->copy_is_probed)
        replica->copy_is_probed = message_send(replica, copy->number, MESSAGE_PROBE, copy->session);
    if (replica->copy_phase == COPY_RUNNING)
        sender_copy(replica);
}
