#include "cluster/roster.h"

#include <inttypes.h>

#include "base/memory.h"

enum {
    /* A node that wakes from a pause complains of everyone for a moment. */
    COMPLAINT_PATIENCE_MS = 2 * HEARTBEAT_MS,
    /* A link that was broken must stay whole for this long, so that chains do not flap with it. */
    COMPLAINT_MEMORY_MS = 3000,
    COMPLAINTS_MAX = 2 * REPORT_UNREACHABLE_MAX,
};

static struct peer *add_peer(struct roster *roster, const struct map_node *node)
{
    struct peer *peer = memory_zeroed(1, sizeof *peer);
    size_t at = roster->count++;

    peer->node = *node;
    peer->heir = MAP_NO_NODE;
    peer->heard_ms = peer->steady_ms = peer->unhindered_ms = peer->dropped_ms = roster->now_ms;
    for (; at > 0 && roster->peers[at - 1]->node.number > node->number; at--)
        roster->peers[at] = roster->peers[at - 1];
    roster->peers[at] = roster->by_number[node->number] = peer;
    return peer;
}

static void free_peer(struct peer *peer)
{
    free(peer->news);
    free(peer->complaints);
    free(peer);
}

static bool has_address(const struct peer *peer, const struct map_node *node)
{
    return strcmp(peer->node.peer_address, node->peer_address) == 0;
}

static void find_heir(const struct roster *roster, struct peer *peer)
{
    for (size_t i = 0; i < roster->count; i++)
        if (!roster->peers[i]->node.replaced && has_address(roster->peers[i], &peer->node))
            peer->heir = roster->peers[i]->node.number;
}

void roster_load(struct roster *roster, const struct map *map)
{
    roster->next_number = map->next_number;
    for (size_t i = 0; i < map->node_count; i++)
        add_peer(roster, &map->nodes[i])->dropped_epoch = map->epoch;
    for (size_t i = 0; i < roster->count; i++)
        if (roster->peers[i]->node.replaced)
            find_heir(roster, roster->peers[i]);
}

void roster_free(struct roster *roster)
{
    for (size_t i = 0; i < roster->count; i++)
        free_peer(roster->peers[i]);
}

struct peer *roster_find(const struct roster *roster, uint64_t id)
{
    for (size_t i = 0; i < roster->count; i++)
        if (roster->peers[i]->node.id == id)
            return roster->peers[i];
    return NULL;
}

static struct peer *peer_at(const struct roster *roster, uint16_t number)
{
    return number < MAP_NODES_MAX ? roster->by_number[number] : NULL;
}

struct peer *roster_process(const struct roster *roster, uint16_t number, uint64_t process_id)
{
    struct peer *peer = peer_at(roster, number);

    return peer != NULL && peer->process_id == process_id && !peer->forgotten ? peer : NULL;
}

void roster_sweep(struct roster *roster, bool (*is_gone)(void *context, struct peer *peer),
                  void *context)
{
    size_t kept = 0;

    for (size_t i = 0; i < roster->count; i++) {
        struct peer *peer = roster->peers[i];
        if (is_gone(context, peer)) {
            roster->by_number[peer->node.number] = NULL;
            free_peer(peer);
        } else {
            roster->peers[kept++] = peer;
        }
    }
    roster->count = kept;
}

/* A process that has just died can look alive, so a claim on its id or address waits until it has
 * either hung up, fallen silent, or been heard well after the claim was made. */
static enum admission contest(const struct roster *roster, const struct peer *holder,
                              uint64_t asked_ms)
{
    if (!holder->connected || roster_is_silent(roster, holder))
        return ADMISSION_GRANTED;
    return holder->heard_ms > asked_ms + SUSPICION_MS ? ADMISSION_REFUSED : ADMISSION_PENDING;
}

static void start_process(struct roster *roster, struct peer *peer,
                          const struct introduction *introduction)
{
    struct map_node node = introduction->node;

    node.number = peer->node.number;
    node.capacity_bytes = peer->node.capacity_bytes;
    node.down = peer->node.down;
    node.draining = peer->node.draining;
    node.replaced = false;
    peer->node = node;
    peer->process_id = introduction->process_id;
    peer->leaving = false;
    peer->news_count = peer->complaint_count = 0;
    peer->steady_ms = peer->unhindered_ms = roster->now_ms;
    peer->resting_until_ms = 0;
}

void roster_explain_twin(struct error *error, uint64_t id, const char *address)
{
    error_set(error,
              "duplicate identity: node %016" PRIx64 " is already running at %s; "
              "a copy of a data directory cannot run beside the original",
              id, address);
}

static enum admission admit_known(struct roster *roster, struct peer *peer,
                                  const struct introduction *introduction, uint64_t asked_ms,
                                  struct error *error)
{
    if (peer->process_id == introduction->process_id)
        return ADMISSION_GRANTED;

    enum admission admission = contest(roster, peer, asked_ms);
    if (admission == ADMISSION_GRANTED)
        start_process(roster, peer, introduction);
    if (admission == ADMISSION_REFUSED)
        roster_explain_twin(error, peer->node.id, peer->node.peer_address);
    return admission;
}

static void inherit_address(struct roster *roster, struct peer *heir)
{
    for (size_t i = 0; i < roster->count; i++) {
        struct peer *old = roster->peers[i];
        if (old == heir || !has_address(old, &heir->node))
            continue;
        old->node.replaced = old->node.down = true;
        old->connected = false;
        old->process_id = 0;
        old->heir = heir->node.number;
        /* A guess until it reports, so that it takes the old one's ranges before others do. */
        if (heir->node.role != ROLE_FRONT)
            heir->node.capacity_bytes = old->node.capacity_bytes;
        log_notice(roster->log, "%s is a new node now; it replaces node %016" PRIx64,
                   old->node.peer_address, old->node.id);
    }
}

static enum admission contest_address(const struct roster *roster, const struct map_node *node,
                                      uint64_t asked_ms, struct error *error)
{
    for (size_t i = 0; i < roster->count; i++) {
        if (!has_address(roster->peers[i], node))
            continue;
        enum admission admission = contest(roster, roster->peers[i], asked_ms);
        if (admission == ADMISSION_REFUSED)
            error_set(error,
                      "another running node has the peer address %s; "
                      "give each its own --peer-advertise",
                      node->peer_address);
        if (admission != ADMISSION_GRANTED)
            return admission;
    }
    return ADMISSION_GRANTED;
}

static struct peer *admit_new(struct roster *roster, const struct introduction *introduction)
{
    uint16_t number = roster->next_number;

    while (roster->by_number[number] != NULL)
        number = (uint16_t)((number + 1) % MAP_NODES_MAX);
    roster->next_number = (uint16_t)((number + 1) % MAP_NODES_MAX);

    struct peer *peer = add_peer(roster, &(struct map_node){.number = number});
    start_process(roster, peer, introduction);
    if (roster->count > 1)
        log_notice(roster->log, "node %s joins the cluster, with the role %s",
                   peer->node.peer_address, role_name(peer->node.role));
    inherit_address(roster, peer);
    return peer;
}

enum admission roster_admit(struct roster *roster, const struct introduction *introduction,
                            uint64_t asked_ms, struct peer **admitted, struct error *error)
{
    const struct map_node *node = &introduction->node;
    struct peer *peer = peer_at(roster, node->number);

    if (peer == NULL || peer->node.id != node->id)
        peer = roster_find(roster, node->id);
    if (peer != NULL && !peer->forgotten) {
        *admitted = peer;
        return admit_known(roster, peer, introduction, asked_ms, error);
    }
    /* One that was removed is not refused: it will see that in the map, and keep the proof. */
    if (peer != NULL || (node->number != MAP_NO_NODE && node->role != ROLE_FRONT))
        return ADMISSION_PENDING;
    if (roster->count == MAP_NODES_MAX) {
        error_set(error, "the cluster already has %d nodes; remove dead ones with `fawnd forget`",
                  MAP_NODES_MAX);
        return ADMISSION_REFUSED;
    }
    enum admission admission = contest_address(roster, node, asked_ms, error);
    if (admission == ADMISSION_GRANTED)
        *admitted = admit_new(roster, introduction);
    return admission;
}

static bool same_news(const struct report_range *a, const struct report_range *b)
{
    return span_equal(a->span, b->span) && a->version == b->version && a->news == b->news;
}

static struct news follow_news(const struct roster *roster, const struct peer *peer,
                               const struct report_range *range)
{
    const struct news *old =
        range->news == RANGE_COPYING ? peer_news(peer, range->span, RANGE_COPYING) : NULL;

    if (old != NULL && old->range.copied_bytes <= range->copied_bytes)
        return (struct news){*range, old->first_ms, old->first_bytes};
    return (struct news){*range, roster->now_ms, range->copied_bytes};
}

static bool hear_news(const struct roster *roster, struct peer *peer, const struct report *report)
{
    bool changed = report->range_count != peer->news_count;
    struct news *news = NULL;

    if (report->range_count > 0)
        news = memory_zeroed(report->range_count, sizeof *news);
    for (size_t i = 0; i < report->range_count; i++) {
        news[i] = follow_news(roster, peer, &report->ranges[i]);
        changed = changed || !same_news(&report->ranges[i], &peer->news[i].range);
    }
    free(peer->news);
    peer->news = news;
    peer->news_count = report->range_count;
    return changed;
}

static struct complaint *find_complaint(const struct peer *peer, uint16_t number)
{
    for (size_t i = 0; i < peer->complaint_count; i++)
        if (peer->complaints[i].number == number)
            return &peer->complaints[i];
    return NULL;
}

static void hear_complaint(const struct roster *roster, struct peer *peer, uint16_t number)
{
    struct complaint *complaint = find_complaint(peer, number);

    if (complaint == NULL) {
        if (peer->complaint_count == COMPLAINTS_MAX || number == peer->node.number)
            return;
        peer->complaints =
            memory_resize(peer->complaints, peer->complaint_count + 1, sizeof *complaint);
        complaint = &peer->complaints[peer->complaint_count++];
        *complaint = (struct complaint){.number = number, .first_ms = roster->now_ms};
    }
    complaint->standing = true;
    complaint->last_ms = roster->now_ms;
}

static void hear_complaints(const struct roster *roster, struct peer *peer,
                            const struct report *report)
{
    size_t kept = 0;

    for (size_t i = 0; i < peer->complaint_count; i++)
        peer->complaints[i].standing = false;
    for (size_t i = 0; i < report->unreachable_count; i++)
        hear_complaint(roster, peer, report->unreachable[i]);
    for (size_t i = 0; i < peer->complaint_count; i++) {
        struct complaint *complaint = &peer->complaints[i];
        if (complaint->standing ||
            (complaint->confirmed && roster->now_ms - complaint->last_ms < COMPLAINT_MEMORY_MS))
            peer->complaints[kept++] = *complaint;
    }
    peer->complaint_count = kept;
}

bool roster_hear(struct roster *roster, struct peer *peer, const struct heartbeat *heartbeat)
{
    const struct report *report = &heartbeat->report;
    bool changed = !peer->connected || !roster_is_fresh(roster, peer) ||
                   heartbeat->epoch != peer->epoch || (heartbeat->leaving && !peer->leaving);

    if (roster->now_ms - peer->heard_ms >= SUSPICION_MS)
        peer->steady_ms = roster->now_ms;
    peer->heard_ms = roster->now_ms;
    peer->connected = true;
    peer->leaving |= heartbeat->leaving;
    peer->epoch = heartbeat->epoch;
    peer->used_bytes = report->used_bytes;
    peer->items = report->items;
    if (report->capacity_bytes != 0 && report->capacity_bytes != peer->node.capacity_bytes &&
        peer->node.role != ROLE_FRONT) {
        peer->node.capacity_bytes = report->capacity_bytes;
        changed = true;
    }
    hear_complaints(roster, peer, report);
    return hear_news(roster, peer, report) || changed;
}

static bool is_steady(const struct roster *roster, const struct peer *peer)
{
    return roster_is_live(roster, peer) && roster->now_ms - peer->steady_ms >= SUSPICION_MS;
}

static void judge_link(struct roster *roster, struct peer *peer, struct complaint *complaint)
{
    struct peer *other = peer_at(roster, complaint->number);

    if (other == NULL || !is_steady(roster, peer) || !is_steady(roster, other)) {
        complaint->confirmed = false;
        complaint->first_ms = roster->now_ms;
        return;
    }
    if (!complaint->confirmed && roster->now_ms >= roster->excused_until_ms &&
        complaint->last_ms >= complaint->first_ms + COMPLAINT_PATIENCE_MS) {
        complaint->confirmed = true;
        log_warning(roster->log,
                    "node %s cannot reach %s, though both are up; check the network between them",
                    peer->node.peer_address, other->node.peer_address);
    }
    peer->broken_links += complaint->confirmed;
    other->broken_links += complaint->confirmed;
}

void roster_judge_links(struct roster *roster)
{
    for (size_t i = 0; i < roster->count; i++)
        roster->peers[i]->broken_links = 0;
    for (size_t i = 0; i < roster->count; i++)
        for (size_t j = 0; j < roster->peers[i]->complaint_count; j++)
            judge_link(roster, roster->peers[i], &roster->peers[i]->complaints[j]);
}

bool roster_is_fresh(const struct roster *roster, const struct peer *peer)
{
    return peer->process_id != 0 && roster->now_ms - peer->heard_ms <= FRESH_MS;
}

bool roster_is_silent(const struct roster *roster, const struct peer *peer)
{
    return roster->now_ms >= roster->excused_until_ms &&
           roster->now_ms - peer->heard_ms >= SUSPICION_MS;
}

bool roster_is_live(const struct roster *roster, const struct peer *peer)
{
    return roster_is_fresh(roster, peer) && peer->connected && !peer->leaving && !peer->forgotten;
}

const struct complaint *peer_complaint(const struct peer *peer, const struct peer *about)
{
    return find_complaint(peer, about->node.number);
}

const struct news *peer_news(const struct peer *peer, struct span span, enum range_news kind)
{
    for (size_t i = 0; i < peer->news_count; i++)
        if (peer->news[i].range.news == kind && span_overlaps(peer->news[i].range.span, span))
            return &peer->news[i];
    return NULL;
}

bool peer_says(const struct peer *peer, const struct map_range *range, enum range_news kind)
{
    const struct news *news = peer_news(peer, range->span, kind);

    return news != NULL && news->range.version == range->version &&
           span_equal(news->range.span, range->span);
}
