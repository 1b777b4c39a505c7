/* Who is let in: known nodes, new ones, and new ones at old addresses. */
#include <inttypes.h>

#include "cluster/manager/node_table.h"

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
    peer->heir = MAP_NO_NODE;
    peer->process_id = introduction->process_id;
    peer->leaving = false;
    peer->news_count = peer->complaint_count = 0;
    peer->steady_ms = peer->unhindered_ms = roster->now_ms;
    peer->resting_until_ms = peer->rejoins_at_ms = 0;
}

void roster_explain_twin(struct error *error, uint64_t id, const char *address)
{
    error_set(error,
              "duplicate identity: node %016" PRIx64 " is already running at %s; "
              "a copy of a data directory cannot run beside the original",
              id, address);
}

static enum admission contest_address(const struct roster *roster, const struct map_node *node,
                                      uint64_t asked_ms, struct error *error)
{
    for (size_t i = 0; i < roster->count; i++) {
        if (!peer_has_address(roster->peers[i], node))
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

static enum admission admit_known(struct roster *roster, struct peer *peer,
                                  const struct introduction *introduction, uint64_t asked_ms,
                                  struct error *error)
{
    if (peer->process_id == introduction->process_id)
        return ADMISSION_GRANTED;

    enum admission admission = contest(roster, peer, asked_ms);
    if (admission == ADMISSION_REFUSED)
        roster_explain_twin(error, peer->node.id, peer->node.peer_address);
    if (admission == ADMISSION_GRANTED && peer->node.replaced)
        admission = contest_address(roster, &introduction->node, asked_ms, error);
    if (admission == ADMISSION_GRANTED)
        start_process(roster, peer, introduction);
    return admission;
}

static void inherit_address(struct roster *roster, struct peer *heir)
{
    for (size_t i = 0; i < roster->count; i++) {
        struct peer *old = roster->peers[i];
        if (old == heir || !map_node_replaces(&heir->node, &old->node))
            continue;
        old->heir = heir->node.number;
        /* A guess until it reports, so that it takes the old one's ranges before others do. */
        if (heir->node.role != ROLE_FRONT && old->node.role != ROLE_FRONT)
            heir->largest_bytes = heir->node.capacity_bytes = old->node.capacity_bytes;
        if (old->node.replaced)
            continue;
        old->node.replaced = old->node.down = true;
        old->connected = false;
        old->process_id = 0;
        log_notice(roster->log, "%s is a new node now; it replaces node %016" PRIx64,
                   old->node.peer_address, old->node.id);
    }
}

static struct peer *admit_new(struct roster *roster, const struct introduction *introduction)
{
    uint16_t number = roster->next_number;

    while (roster->by_number[number] != NULL)
        number = (uint16_t)((number + 1) % MAP_NODES_MAX);
    roster->next_number = (uint16_t)((number + 1) % MAP_NODES_MAX);

    struct peer *peer = roster_add(roster, &(struct map_node){.number = number});
    start_process(roster, peer, introduction);
    if (roster->count > 1)
        log_notice(roster->log, "node %s joins the cluster, with the role %s",
                   peer->node.peer_address, role_name(peer->node.role));
    inherit_address(roster, peer);
    return peer;
}

/* A chain's last synced member may be any of them, so one without a disk would put all at risk. */
static bool stores_like_the_others(const struct roster *roster, const struct map_node *node,
                                   struct error *error)
{
    for (size_t i = 0; i < roster->count && node->role != ROLE_FRONT; i++) {
        const struct peer *other = roster->peers[i];
        if (other->node.role != ROLE_FRONT && !other->forgotten && !other->node.replaced &&
            other->node.durable != node->durable)
            return error_set(error,
                             "%s holds its data %s; give --data-dir to every node that holds "
                             "data, or to none",
                             other->node.peer_address,
                             other->node.durable ? "on disk" : "only in memory");
    }
    return true;
}

enum admission roster_admit(struct roster *roster, const struct introduction *introduction,
                            uint64_t asked_ms, struct peer **admitted, struct error *error)
{
    const struct map_node *node = &introduction->node;
    struct peer *peer = roster_at(roster, node->number);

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
    if (!stores_like_the_others(roster, node, error))
        return ADMISSION_REFUSED;
    enum admission admission = contest_address(roster, node, asked_ms, error);
    if (admission == ADMISSION_GRANTED)
        *admitted = admit_new(roster, introduction);
    return admission;
}
