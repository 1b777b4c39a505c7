/* A chain forms whenever its version changes, a member restarts or a link between members breaks.
 * It needs every member and nobody else, the manager least of all.
 *
 * 1. PROBE, from the head: each member leaves its old session, and waits out the leases of members
 *    that were dropped.
 * 2. STATE, in answer: where its log ends.
 * 3. CUT, only to a member that has records that it must not keep.
 * 4. PULL, only if a member is ahead or the head has restarted. RETRIES and RECORDS answer it.
 * 5. START, down the chain: each member catches its successor up.
 * 6. The term's first record. When it commits, the head takes writes.
 *
 * Synced members' logs are all prefixes of one history, since nothing is written without all of
 * them in one session. So the most advanced is the right one, with one exception. A member that
 * has not restarted (a witness) has every committed record. What a restarted member holds beyond
 * that was never acknowledged, and the table of retries does not know of it: were it kept, the
 * front's retry would apply it a second time. It is cut. */
#include "chain/reconfig.h"

#include "base/memory.h"
#include "chain/receiver.h"
#include "chain/sender.h"
#include "node/state.h"

static uint16_t prober_of(const struct replica *replica)
{
    const struct map_range *range = &replica->range;

    if (range->member_count == 0 || (replica->position <= 0 && !replica->is_joiner))
        return MAP_NO_NODE;
    return range->members[replica->is_joiner ? range->member_count - 1 : 0];
}

bool reconfig_heeds(const struct replica *replica, const struct message *message)
{
    return message->from == prober_of(replica) && message->chain_version == replica->range.version;
}

static bool can_take_part(const struct replica *replica)
{
    return !replica->is_broken && store_status(replica->store) != STORE_FAILED &&
           !replica->node->has_moved && replica->node->knows_the_time;
}

static bool leases_are_over(struct replica *replica)
{
    return replica->is_joiner ||
           core_time_has_come(replica->node, lease_hold_until_ms(replica->node, replica->span));
}

struct member_state reconfig_own_state(const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);

    return (struct member_state){.is_probed = true,
                                 .is_known = true,
                                 .is_survivor = replica->is_survivor,
                                 .last = progress.last,
                                 .purged = progress.purged,
                                 .note = replica_note(replica)};
}

void reconfig_release_deletes(struct replica *replica)
{
    if (replica->kept_deletes != NULL)
        store_cursor_close(replica->kept_deletes);
    replica->kept_deletes = NULL;
}

/* The head judges from a member's state whether it can catch another up, so that must stay true. */
static struct member_state declare_state(struct replica *replica)
{
    struct member_state state = reconfig_own_state(replica);

    reconfig_release_deletes(replica);
    if (!replica->is_joiner)
        replica->kept_deletes =
            store_cursor_open(replica->store, STORE_SCAN_LOG, state.purged, UINT64_MAX);
    return state;
}

struct member_state reconfig_decode_state(struct decoder *body)
{
    struct member_state state = {.is_probed = true, .is_survivor = decode_u8(body)};

    state.last = decode_u64(body);
    state.purged = decode_u64(body);
    state.note = note_decode(decode_slice(body));
    state.is_known = !body->failed && state.last <= INT64_MAX;
    return state;
}

uint64_t reconfig_usable_version(const struct member_state *copy, const struct member_state *source)
{
    uint64_t shared = note_shared_version(&copy->note, copy->last, &source->note, source->last);

    return shared < source->purged ? 0 : shared;
}

bool reconfig_send_cut(struct replica *replica, uint16_t to, uint64_t session, uint64_t version,
                       uint64_t purged)
{
    struct link *link = message_begin(replica, to, MESSAGE_CUT, session);

    if (link == NULL)
        return false;
    encode_u64(&link->output, version);
    encode_u64(&link->output, purged);
    link_end(link);
    return true;
}

/* The side of a member, or a joiner. */

void reconfig_receive_probe(struct replica *replica, struct message *message)
{
    /* A probe may be repeated, but a session that was left may have missed messages since. */
    if (!reconfig_heeds(replica, message) || message->session == replica->session ||
        message->session == replica->left_session)
        return;
    replica_stop(replica);
    replica->phase = PHASE_PROBING;
    replica->session = message->session;
    replica->prober = message->from;
}

static void answer_probe(struct replica *replica)
{
    struct link *link = message_begin(replica, replica->prober, MESSAGE_STATE, replica->session);

    if (link == NULL)
        return;

    struct member_state state = declare_state(replica);
    encode_u8(&link->output, state.is_survivor);
    encode_u64(&link->output, state.last);
    encode_u64(&link->output, state.purged);
    encode_slice(&link->output, store_watermark(replica->store)->item.value);
    link_end(link);
    replica->has_answered = true;
    replica->applied = state.last;
    if (replica->is_joiner)
        receiver_open(replica, replica->prober);
}

static bool awaits_orders(const struct replica *replica)
{
    return !replica_is_head(replica) && replica->phase == PHASE_PROBING && replica->has_answered;
}

void reconfig_receive_cut(struct replica *replica, struct message *message)
{
    uint64_t version = decode_u64(message->body);
    uint64_t purged = decode_u64(message->body);

    if (message->body->failed || !awaits_orders(replica) || message->from != replica->prober)
        return;
    replica->has_answered = false;
    receiver_open(replica, MAP_NO_NODE);
    sender_close(&replica->feed);
    replica_cut(replica, version, purged);
}

void reconfig_receive_pull(struct replica *replica, struct message *message)
{
    uint64_t after = decode_u64(message->body);

    if (message->body->failed || !awaits_orders(replica) || message->from != replica->prober)
        return;

    struct link *link = message_begin(replica, message->from, MESSAGE_RETRIES, replica->session);
    retries_encode(&link->output, &replica->retries, replica->applied);
    link_end(link);
    sender_open(replica, &replica->feed, message->from, replica->session, after, replica->applied);
}

static void replace_retries(struct replica *replica, struct decoder *encoded)
{
    retries_free(&replica->retries);
    retries_decode(encoded, &replica->retries);
}

void reconfig_receive_start(struct replica *replica, struct message *message)
{
    if (!awaits_orders(replica) || replica->position <= 0 ||
        message->from != replica->range.members[replica->position - 1])
        return;
    replica->base = decode_u64(message->body);
    for (size_t i = 0; i < replica->range.member_count; i++)
        replica->lasts[i] = decode_u64(message->body);
    replace_retries(replica, message->body);
    replica->term = replica->base + 1;
    replica->phase = PHASE_RUNNING;
    sender_close(&replica->feed);
    receiver_open(replica, message->from);
}

/* Every member but the tail passes START on. */
static void start_successor(struct replica *replica)
{
    int next = replica->position + 1;
    uint16_t successor = replica->range.members[next];
    uint64_t after = replica->lasts[next];
    struct link *link = message_begin(replica, successor, MESSAGE_START, replica->session);

    if (link == NULL)
        return;
    encode_u64(&link->output, replica->base);
    for (size_t i = 0; i < replica->range.member_count; i++)
        encode_u64(&link->output, replica->lasts[i]);
    retries_encode(&link->output, &replica->retries, UINT64_MAX);
    link_end(link);
    replica->has_started = true;
    sender_open(replica, &replica->feed, successor, replica->session, after, replica->base);
}

/* The head's side. */

void reconfig_receive_ask(struct replica *replica, struct message *message)
{
    int position = map_range_position(&replica->range, message->from);

    if (!replica_is_head(replica) || position <= 0 ||
        message->chain_version != replica->range.version)
        return;
    if (replica->phase == PHASE_PROBING && !replica->states[position].is_known &&
        message->session != replica->session)
        replica->states[position].is_probed = false;
    else
        replica_stop(replica);
}

void reconfig_receive_state(struct replica *replica, struct message *message)
{
    int position = map_range_position(&replica->range, message->from);

    if (replica_is_head(replica) && replica->phase == PHASE_PROBING && position > 0)
        replica->states[position] = reconfig_decode_state(message->body);
}

void reconfig_receive_retries(struct replica *replica, struct message *message)
{
    if (replica->phase != PHASE_PULLING || message->from != replica->intake.number)
        return;
    replace_retries(replica, message->body);
    replica->has_retries = true;
}

/* Returns whether every member has answered. */
static bool probe_members(struct replica *replica)
{
    bool all_known = true;

    for (size_t i = 1; i < replica->range.member_count; i++) {
        struct member_state *state = &replica->states[i];
        if (!state->is_probed)
            state->is_probed =
                message_send(replica, replica->range.members[i], MESSAGE_PROBE, replica->session);
        all_known = all_known && state->is_known;
    }
    return all_known;
}

/* The member whose log the chain adopts. */
static size_t choose_source(const struct replica *replica)
{
    const struct member_state *states = replica->states;
    size_t best = 0;

    for (size_t i = 1; i < replica->range.member_count; i++) {
        if (i >= replica->range.synced_count && !states[i].is_survivor)
            continue;
        if (states[i].is_survivor != states[best].is_survivor ? states[i].is_survivor
                                                              : states[i].last > states[best].last)
            best = i;
    }
    return best;
}

/* Only a directory that was put back from a backup is so far behind. Catching up would leave it
 * with items whose deletes have been compacted away. */
static bool has_missed_deletes(const struct replica *replica, size_t position,
                               const struct member_state *source)
{
    const struct member_state *state = &replica->states[position];
    const struct member_state *feeder = position == 0 ? source : state - 1;

    return !state->is_survivor && state != source &&
           state->last < min_u64(feeder->purged, source->last);
}

/* Returns whether anyone has to cut, and so to answer again. */
static bool cut_strays(struct replica *replica, const struct member_state *source)
{
    bool any = false;

    for (size_t i = 0; i < replica->range.member_count; i++) {
        struct member_state *state = &replica->states[i];
        uint64_t keep = min_u64(state->last, source->last);

        if (i >= replica->range.synced_count && !state->is_survivor) {
            keep = reconfig_usable_version(state, source);
            keep = keep < replica->states[i - 1].purged ? 0 : keep;
        } else if (has_missed_deletes(replica, i, source)) {
            keep = 0;
        }
        if (keep == state->last)
            continue;
        any = true;
        state->is_known = false;
        if (i == 0)
            replica_cut(replica, keep, 0);
        else
            reconfig_send_cut(replica, replica->range.members[i], replica->session, keep,
                              source->last);
    }
    return any;
}

static void pull_from(struct replica *replica, uint16_t number)
{
    struct link *link = message_begin(replica, number, MESSAGE_PULL, replica->session);

    if (link == NULL) {
        replica_stop(replica);
        return;
    }
    encode_u64(&link->output, replica->applied);
    link_end(link);
    receiver_open(replica, number);
}

static void compare_logs(struct replica *replica)
{
    replica->states[0] = declare_state(replica);
    replica->applied = replica->states[0].last;

    size_t source = choose_source(replica);
    if (cut_strays(replica, &replica->states[source]))
        return;
    for (size_t i = 0; i < replica->range.member_count; i++)
        replica->lasts[i] = replica->states[i].last;
    replica->base = replica->lasts[source];
    replica->has_retries = source == 0;
    replica->phase = PHASE_PULLING;
    if (source != 0)
        pull_from(replica, replica->range.members[source]);
}

static void settle_retries(struct replica *replica, bool any_witness)
{
    struct buffer kept = {0};

    if (any_witness) {
        retries_encode(&kept, &replica->retries, replica->base);
        replace_retries(replica, &(struct decoder){.rest = buffer_slice(&kept)});
        buffer_free(&kept);
        return;
    }
    retries_free(&replica->retries);
    /* A range that has never had a record has never had a write to forget. */
    if (replica->base == 0 && replica->range.generation == 0)
        return;
    replica->retries.since_version = replica->range.version;
}

static void begin_term(struct replica *replica)
{
    struct node *node = replica->node;
    struct note note = replica_note(replica);
    uint64_t first = versions_prepare(&node->versions, node->number, replica->applied);

    if (first == 0)
        return;
    settle_retries(replica, replica->states[choose_source(replica)].is_survivor);
    if (replica->retries.since_version == replica->range.version)
        retries_add_head(&replica->retries, node->process_id);
    receiver_open(replica, MAP_NO_NODE);
    replica->phase = PHASE_RUNNING;
    replica->term = replica->base + 1;
    note_add_term(&note, replica->range.generation, (struct term){first, replica->base});
    if (!replica_append_watermark(replica, 0, &note))
        replica_stop(replica);
}

static void lead(struct replica *replica)
{
    if (replica->phase == PHASE_IDLE) {
        replica->phase = PHASE_PROBING;
        replica->session = random_id(&replica->node->env.random);
        replica->states = memory_zeroed(replica->range.member_count, sizeof *replica->states);
    }
    if (replica->phase == PHASE_PROBING && probe_members(replica) && leases_are_over(replica))
        compare_logs(replica);
    if (replica->phase == PHASE_PULLING && replica->has_retries &&
        replica->applied >= replica->base)
        begin_term(replica);
}

static void follow(struct replica *replica)
{
    if (replica->phase == PHASE_IDLE && !replica->has_asked)
        replica->has_asked =
            message_send(replica, prober_of(replica), MESSAGE_ASK, replica->left_session);
    if (replica->phase == PHASE_PROBING && !replica->has_answered && leases_are_over(replica))
        answer_probe(replica);
}

/* With nobody to agree with it needs no term, and so can serve reads from a disk that is full. */
static void run_alone(struct replica *replica)
{
    replica->phase = PHASE_RUNNING;
    replica->base = replica->term = replica->applied;
}

void reconfig_advance(struct replica *replica)
{
    if (replica->phase != PHASE_RUNNING && replica_is_head(replica) && core_is_lone(replica->node))
        run_alone(replica);
    if (replica->phase != PHASE_RUNNING && can_take_part(replica)) {
        if (replica_is_head(replica))
            lead(replica);
        else if (prober_of(replica) != MAP_NO_NODE)
            follow(replica);
    }
    if (replica->phase != PHASE_RUNNING)
        return;
    if (replica_has_successor(replica) && !replica->has_started)
        start_successor(replica);
    if (!replica_has_successor(replica) || replica->has_started)
        reconfig_release_deletes(replica);
}

void reconfig_tick(struct replica *replica)
{
    replica->has_asked = false;
    if (!replica_is_head(replica) || replica->phase != PHASE_PROBING)
        return;
    for (size_t i = 1; i < replica->range.member_count; i++)
        replica->states[i].is_probed = replica->states[i].is_known;
}
