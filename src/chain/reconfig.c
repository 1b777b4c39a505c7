#include "chain/reconfig.h"

#include "base/memory.h"
#include "chain/state.h"

static void enter(struct replica *replica, enum phase phase)
{
    static const unsigned may_follow[] = {
        [PHASE_IDLE] = ~0U,
        [PHASE_ASKED] = 1U << PHASE_IDLE,
        [PHASE_PROBED] = 1U << PHASE_IDLE | 1U << PHASE_ANSWERED,
        [PHASE_ANSWERED] = 1U << PHASE_PROBED,
        [PHASE_PROBING] = 1U << PHASE_IDLE,
        [PHASE_PULLING_RETRIES] = 1U << PHASE_PROBING,
        [PHASE_PULLING_RECORDS] = 1U << PHASE_PROBING | 1U << PHASE_PULLING_RETRIES,
        [PHASE_STARTING] = 1U << PHASE_ANSWERED | 1U << PHASE_PULLING_RECORDS,
        [PHASE_RUNNING] = 1U << PHASE_STARTING | 1U << PHASE_IDLE /* on a lone node */,
    };

    assert(may_follow[phase] & 1U << replica->reconfig.phase);
    assert(phase < PHASE_PROBING || replica_is_member(replica));
    replica->reconfig.phase = phase;
}

static bool gate_is_open(const struct replica *replica)
{
    return atomic_load(&replica->gate.opening) % 2 == 1;
}

static void release_deletes(struct reconfig *reconfig)
{
    if (reconfig->kept_deletes != NULL)
        store_cursor_close(reconfig->kept_deletes);
    reconfig->kept_deletes = NULL;
}

void reconfig_stop(struct replica *replica)
{
    struct reconfig *reconfig = &replica->reconfig;

    if (gate_is_open(replica))
        atomic_fetch_add(&replica->gate.opening, 1);
    enter(replica, PHASE_IDLE);
    if (reconfig->incarnation != 0)
        reconfig->left_incarnation = reconfig->incarnation;
    reconfig->incarnation = 0;
    free(reconfig->probes);
    reconfig->probes = NULL;
    release_deletes(reconfig);
    receiver_open(replica, MAP_NO_NODE);
    sender_stop(replica);
    replica->handler->interrupted(replica);
    replica_mark_dirty(replica);
}

void reconfig_set_survivor(struct replica *replica, bool is_survivor)
{
    replica->reconfig.is_survivor = is_survivor;
}

uint16_t reconfig_prober(const struct replica *replica)
{
    const struct map_range *range = &replica->place.range;

    if (replica_is_joiner(replica) && range->member_count > 0)
        return range->members[range->member_count - 1];
    return replica->place.position > 0 ? range->members[0] : MAP_NO_NODE;
}

bool reconfig_heeds_probe(const struct replica *replica, const struct message *message)
{
    return message->type == MESSAGE_PROBE && message->from == reconfig_prober(replica) &&
           message->chain_version == replica->place.range.version;
}

static bool wait_out_leases(struct replica *replica)
{
    return replica_is_joiner(replica) ||
           site_wait_until(replica->site, lease_held_until_ms(replica->site, replica->span));
}

/* The head decides from a member's summary whether it can catch its successor up. So the log stays
 * as it was summarized: it purges no more deletes until the sender has its own cursor. */
static void pin_log(struct replica *replica)
{
    release_deletes(&replica->reconfig);
    if (replica_is_member(replica))
        replica->reconfig.kept_deletes = store_cursor_open(
            replica->store, STORE_SCAN_LOG, store_progress(replica->store).purged, UINT64_MAX);
    replica_log_drop_gap(replica);
}

static void cut(struct replica *replica, uint64_t version, uint64_t purged)
{
    copy_stop(replica);
    release_deletes(&replica->reconfig);

    uint64_t kept = replica_log_cut(replica, version, purged);
    if (kept != UINT64_MAX) {
        replica->reconfig.is_survivor = false;
        commit_rewind(replica, kept);
    }
}

static void replace_retries(struct replica *replica, struct decoder *encoded)
{
    retries_free(&replica->retries);
    retries_decode(encoded, &replica->retries);
}

static void start(struct replica *replica, uint16_t predecessor)
{
    enter(replica, PHASE_STARTING);
    replica->reconfig.term_from = replica->reconfig.base + 1;
    receiver_open(replica, predecessor);
}

/* Returns false if there is no link to it. */
static bool start_successor(struct replica *replica)
{
    const struct reconfig *reconfig = &replica->reconfig;
    int next = replica->place.position + 1;
    uint16_t successor = replica->place.range.members[next];
    struct link *link = message_begin(replica, successor, MESSAGE_START, reconfig->incarnation);

    if (link == NULL)
        return false;
    encode_u64(&link->output, reconfig->base);
    for (size_t i = 0; i < replica->place.range.member_count; i++)
        encode_u64(&link->output, reconfig->lasts[i]);
    retries_encode(&link->output, &replica->retries, UINT64_MAX);
    link_end(link);
    sender_open(replica, &replica->sender, successor, reconfig->incarnation, reconfig->lasts[next],
                reconfig->base);
    return true;
}

/* The side of a member after the head, or a joiner. */

static void receive_probe(struct replica *replica, const struct message *message)
{
    /* A probe may be repeated, but an incarnation that was left may have missed messages since. */
    if (message->incarnation == replica->reconfig.incarnation ||
        message->incarnation == replica->reconfig.left_incarnation)
        return;
    reconfig_stop(replica);
    enter(replica, PHASE_PROBED);
    replica->reconfig.incarnation = message->incarnation;
}

static void answer_probe(struct replica *replica, uint16_t prober)
{
    struct link *link =
        message_begin(replica, prober, MESSAGE_STATE, replica->reconfig.incarnation);

    if (link == NULL)
        return;
    pin_log(replica);
    log_summary_encode(&link->output, replica);
    link_end(link);
    enter(replica, PHASE_ANSWERED);
    if (replica_is_joiner(replica))
        receiver_open(replica, prober);
}

static void receive_cut(struct replica *replica, const struct message *message)
{
    uint64_t version = decode_u64(message->body);
    uint64_t purged = decode_u64(message->body);

    if (message->body->failed)
        return;
    enter(replica, PHASE_PROBED);
    receiver_open(replica, MAP_NO_NODE);
    sender_close(&replica->sender);
    cut(replica, version, purged);
}

static void receive_pull(struct replica *replica, const struct message *message)
{
    uint64_t after = decode_u64(message->body);

    if (message->body->failed)
        return;

    struct link *link =
        message_begin(replica, message->from, MESSAGE_RETRIES, message->incarnation);
    assert(link != NULL); /* the message has just come on it */
    retries_encode(&link->output, &replica->retries, replica->log.applied);
    link_end(link);
    sender_open(replica, &replica->sender, message->from, message->incarnation, after,
                replica->log.applied);
}

/* If this or a RETRIES is malformed, the link closes, which ends the incarnation in this turn. */
static void receive_start(struct replica *replica, const struct message *message)
{
    replica->reconfig.base = decode_u64(message->body);
    for (size_t i = 0; i < replica->place.range.member_count; i++)
        replica->reconfig.lasts[i] = decode_u64(message->body);
    replace_retries(replica, message->body);
    sender_close(&replica->sender);
    start(replica, message->from);
}

static void receive_as_follower(struct replica *replica, const struct message *message)
{
    const struct place *place = &replica->place;

    if (reconfig_heeds_probe(replica, message))
        receive_probe(replica, message);
    else if (replica->reconfig.phase != PHASE_ANSWERED)
        return;
    else if (message->type == MESSAGE_CUT && message->from == reconfig_prober(replica))
        receive_cut(replica, message);
    else if (message->type == MESSAGE_PULL && message->from == reconfig_prober(replica))
        receive_pull(replica, message);
    else if (message->type == MESSAGE_START && place->position > 0 &&
             message->from == place->range.members[place->position - 1])
        receive_start(replica, message);
}

static void follow(struct replica *replica, uint16_t prober)
{
    if (replica->reconfig.phase == PHASE_IDLE &&
        message_send(replica, prober, MESSAGE_ASK, replica->reconfig.left_incarnation))
        enter(replica, PHASE_ASKED);
    if (replica->reconfig.phase == PHASE_PROBED && wait_out_leases(replica))
        answer_probe(replica, prober);
}

/* The head's side. */

static void receive_as_head(struct replica *replica, const struct message *message)
{
    struct reconfig *reconfig = &replica->reconfig;
    int position = map_range_position(&replica->place.range, message->from);

    if (position <= 0)
        return;

    struct member_probe *probe =
        reconfig->phase == PHASE_PROBING ? &reconfig->probes[position] : NULL;
    if (message->type == MESSAGE_ASK && message->chain_version == replica->place.range.version) {
        /* Unless the member has yet to enter this incarnation, it has left it. */
        if (probe != NULL && probe->state != PROBE_ANSWERED &&
            message->incarnation != reconfig->incarnation)
            probe->state = PROBE_UNSENT;
        else
            reconfig_stop(replica);
    } else if (message->type == MESSAGE_STATE && probe != NULL) {
        probe->state = log_summary_decode(message->body, &probe->log) ? PROBE_ANSWERED : PROBE_SENT;
    } else if (message->type == MESSAGE_RETRIES && reconfig->phase == PHASE_PULLING_RETRIES &&
               message->from == replica->receiver.from) {
        replace_retries(replica, message->body);
        enter(replica, PHASE_PULLING_RECORDS);
    }
}

/* Returns whether every member has answered. */
static bool probe_members(struct replica *replica)
{
    const struct map_range *range = &replica->place.range;
    bool all_answered = true;

    for (size_t i = 1; i < range->member_count; i++) {
        struct member_probe *probe = &replica->reconfig.probes[i];
        if (probe->state == PROBE_UNSENT &&
            message_send(replica, range->members[i], MESSAGE_PROBE, replica->reconfig.incarnation))
            probe->state = PROBE_SENT;
        all_answered &= probe->state == PROBE_ANSWERED;
    }
    return all_answered;
}

/* Whether the member's log is known to be a prefix of the chain's history. That of a new member
 * which has restarted may be a stale copy instead. */
static bool is_in_history(const struct replica *replica, size_t position)
{
    return position < replica->place.range.synced_count ||
           replica->reconfig.probes[position].log.is_survivor;
}

/* The member whose log the chain adopts: the longest, but a survivor's before any other. */
static size_t choose_source(const struct replica *replica)
{
    const struct member_probe *probes = replica->reconfig.probes;
    size_t best = 0;

    for (size_t i = 1; i < replica->place.range.member_count; i++) {
        const struct log_summary *log = &probes[i].log;
        if (is_in_history(replica, i) &&
            (log->is_survivor != probes[best].log.is_survivor ? log->is_survivor
                                                              : log->last > probes[best].log.last))
            best = i;
    }
    return best;
}

/* How much of its log a member may keep. It is caught up by its predecessor, or the head by the
 * source. If that one has purged deletes which the member has not seen, catching up would leave it
 * with the deleted items, so it keeps nothing. A log is that far behind if it is a stale copy, was
 * put back from a backup, or was cut short. */
static uint64_t version_to_keep(const struct replica *replica, size_t position, size_t source)
{
    const struct member_probe *probes = replica->reconfig.probes;
    const struct log_summary *log = &probes[position].log;
    const struct log_summary *best = &probes[source].log;
    uint64_t keep = is_in_history(replica, position) ? min_u64(log->last, best->last)
                                                     : log_summary_usable(log, best);
    uint64_t purged = probes[position == 0 ? source : position - 1].log.purged;

    return !log->is_survivor && keep < min_u64(purged, best->last) ? 0 : keep;
}

/* Returns whether any member has to cut its log, and so to answer again. */
static bool order_cuts(struct replica *replica, size_t source)
{
    struct reconfig *reconfig = &replica->reconfig;
    bool any = false;

    for (size_t i = 0; i < replica->place.range.member_count; i++) {
        uint64_t keep = version_to_keep(replica, i, source);

        if (keep == reconfig->probes[i].log.last)
            continue;
        any = true;
        reconfig->probes[i].state = PROBE_SENT;
        /* A member that starts empty copies from one that may have purged up to the best log's end.
         */
        if (i == 0)
            cut(replica, keep, 0);
        else
            log_summary_send_cut(replica, replica->place.range.members[i], reconfig->incarnation,
                                 keep, reconfig->probes[source].log.last);
    }
    return any;
}

static void pull_from(struct replica *replica, uint16_t number)
{
    struct link *link = message_begin(replica, number, MESSAGE_PULL, replica->reconfig.incarnation);

    if (link == NULL) {
        reconfig_stop(replica);
        return;
    }
    encode_u64(&link->output, replica->log.applied);
    link_end(link);
    receiver_open(replica, number);
    enter(replica, PHASE_PULLING_RETRIES);
}

static void compare_logs(struct replica *replica)
{
    struct reconfig *reconfig = &replica->reconfig;

    pin_log(replica);
    reconfig->probes[0].log = log_summary_of(replica);

    size_t source = choose_source(replica);
    if (order_cuts(replica, source))
        return;
    for (size_t i = 0; i < replica->place.range.member_count; i++)
        reconfig->lasts[i] = reconfig->probes[i].log.last;
    reconfig->base = reconfig->lasts[source];
    if (source == 0)
        enter(replica, PHASE_PULLING_RECORDS);
    else
        pull_from(replica, replica->place.range.members[source]);
}

/* If a member has survived, its retry table is complete, and is cut like the log. If none has, the
 * table starts empty, and can vouch only for writes first sent to this process or to a later
 * version of the chain. The retry of any other is told that its outcome is unknown. A range that
 * has never had a record has no such write. */
static void adopt_retries(struct replica *replica)
{
    const struct reconfig *reconfig = &replica->reconfig;
    const struct map_range *range = &replica->place.range;

    if (reconfig->probes[choose_source(replica)].log.is_survivor)
        retries_cut(&replica->retries, reconfig->base);
    else
        retries_restart(&replica->retries,
                        reconfig->base == 0 && range->generation == 0 ? 0 : range->version);
    if (replica->retries.since_version == range->version)
        retries_add_head(&replica->retries, replica->site->process_id);
}

static void begin_term(struct replica *replica)
{
    struct site *site = replica->site;
    struct watermark_value value = replica_log_watermark_value(replica);
    struct term term = {versions_prepare(&site->versions, site->number, replica->log.applied),
                        replica->reconfig.base};
    struct entry entry = {.has_record = true};

    if (term.first == 0) /* the node is reserving versions, and then marks its replicas dirty */
        return;
    adopt_retries(replica);
    start(replica, MAP_NO_NODE);
    term_history_add(&value.history, replica->place.range.generation, term);
    entry.record = replica_log_make_watermark(replica, term.first, 0, &value);
    versions_take(&site->versions, term.first);
    replica_log_append(replica, &entry, 0, (struct slice){0});
}

static void begin_incarnation(struct replica *replica)
{
    struct reconfig *reconfig = &replica->reconfig;

    enter(replica, PHASE_PROBING);
    reconfig->incarnation = random_id(&replica->site->env.random);
    reconfig->probes = memory_zeroed(replica->place.range.member_count, sizeof *reconfig->probes);
}

void reconfig_probe_early(struct replica *replica)
{
    if (!replica_is_head(replica) || !replica_has_successor(replica) ||
        !replica->reconfig.is_survivor)
        return;
    if (replica->reconfig.phase == PHASE_IDLE)
        begin_incarnation(replica);
    if (replica->reconfig.phase == PHASE_PROBING)
        probe_members(replica);
}

static void lead(struct replica *replica)
{
    struct reconfig *reconfig = &replica->reconfig;

    if (reconfig->phase == PHASE_IDLE)
        begin_incarnation(replica);
    if (reconfig->phase == PHASE_PROBING && probe_members(replica) && wait_out_leases(replica))
        compare_logs(replica);
    if (reconfig->phase == PHASE_PULLING_RECORDS && replica->log.applied >= reconfig->base)
        begin_term(replica);
}

/* Both sides. */

static void take_step(struct replica *replica)
{
    const struct site *site = replica->site;

    /* A lone node logs no term, and so can serve reads from a disk that is full. */
    if (site->is_lone && replica_is_head(replica)) {
        enter(replica, PHASE_RUNNING);
        replica->reconfig.base = replica->reconfig.term_from = replica->log.applied;
    } else if (replica->log.state != LOG_OPEN || store_status(replica->store) == STORE_FAILED ||
               site->has_moved || !site->turn.knows_the_time) {
        return;
    } else if (replica_is_head(replica)) {
        lead(replica);
    } else if (reconfig_prober(replica) != MAP_NO_NODE) {
        follow(replica, reconfig_prober(replica));
    }
}

void reconfig_advance(struct replica *replica)
{
    struct reconfig *reconfig = &replica->reconfig;

    if (!replica_is_running(replica))
        take_step(replica);
    if (reconfig->phase == PHASE_STARTING &&
        (!replica_has_successor(replica) || start_successor(replica))) {
        enter(replica, PHASE_RUNNING);
        release_deletes(reconfig);
    }
    if (replica_has_term(replica) && !gate_is_open(replica)) {
        reconfig->is_survivor = true;
        reconfig->opened_ms = replica->site->turn.now_ms;
        replica->changes++;
        atomic_fetch_add(&replica->gate.opening, 1);
    }
}

void reconfig_receive(struct replica *replica, const struct message *message)
{
    if (replica_is_head(replica))
        receive_as_head(replica, message);
    else
        receive_as_follower(replica, message);
}

void reconfig_tick(struct replica *replica)
{
    struct reconfig *reconfig = &replica->reconfig;
    bool is_waiting = replica_is_member(replica) && !replica_is_established(replica);

    reconfig->waiting_ticks = is_waiting ? reconfig->waiting_ticks + 1 : 0;
    /* A chain that takes this long to reconfigure may be waiting for the manager to drop a member.
     * It can evict nothing meanwhile, so its store is frozen: the volume looks for room in the
     * others. */
    if (replica_is_loaded(replica))
        store_set_frozen(replica->store, reconfig->waiting_ticks >
                                             replica->site->map->failure_timeout_ms / HEARTBEAT_MS);
    if (reconfig->phase == PHASE_ASKED)
        enter(replica, PHASE_IDLE);
    for (size_t i = 1; reconfig->phase == PHASE_PROBING && i < replica->place.range.member_count;
         i++) {
        if (reconfig->probes[i].state == PROBE_SENT)
            reconfig->probes[i].state = PROBE_UNSENT;
    }
}
