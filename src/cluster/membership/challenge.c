#include "cluster/membership/challenge.h"

enum {
    SUCCESSORS_MAX = 3,
    SUCCESSOR_DELAY_MS = 150, /* each waits this much longer than the one before */
    POLLED_MAX = 5,
    REPOLL_MS = 20,
};

/* Voters come first, so that etcd's leader can be on the manager's machine. */
static bool is_preferred(const struct local_node *local, const struct map_node *node)
{
    return join_has_address(&local->config, node->peer_address);
}

/* How many successors come before this node, or SUCCESSORS_MAX if it is none. */
static unsigned own_rank(const struct local_node *local)
{
    const struct map *map = local->known;
    const struct map_node *self = map_node_by_id(map, local->file.node_id);
    unsigned rank = 0;

    if (self == NULL)
        return SUCCESSORS_MAX;
    for (size_t i = 0; i < map->node_count && rank < SUCCESSORS_MAX; i++) {
        const struct map_node *node = &map->nodes[i];
        int preference = is_preferred(local, node) - is_preferred(local, self);

        if (node->id != map->manager_id && !node->down && !node->draining)
            rank += preference > 0 || (preference == 0 && node < self);
    }
    return rank;
}

/* When this node lost its manager, or UINT64_MAX. One that never admitted it does not count, or the
 * two sides of a partition would depose each other's managers for ever. */
static uint64_t find_lost_ms(const struct challenge *challenge)
{
    const struct manager_client *client = challenge->client;
    const struct map *map = challenge->local->known;

    if (map == NULL || !map->elected || map->manager_id != client->admitted_by)
        return UINT64_MAX;

    uint64_t silent_ms =
        client->frame_ms + map->failure_timeout_ms + link_busy_max_ms(map->value_max_bytes);
    return client->refused_ms == 0 ? silent_ms : min_u64(client->refused_ms, silent_ms);
}

static void on_polled(void *context, const struct probe_outcome *result);

static void enter(struct challenge *challenge, enum challenge_phase phase, uint32_t for_ms)
{
    probe_cancel(challenge->prober, on_polled);
    challenge->phase = phase;
    challenge->next_ms = local_node_now_ms(challenge->local) + for_ms;
}

static void on_polled(void *context, const struct probe_outcome *result)
{
    struct challenge *challenge = context;
    bool has_answered = result->answer != NULL && result->hello->node_id != challenge->manager_id;

    assert(challenge->phase == CHALLENGE_POLLING && challenge->awaited > 0);
    challenge->awaited--;
    if (has_answered && !result->answer->hears_manager && --challenge->needed == 0)
        enter(challenge, CHALLENGE_WON, local_node_timeout_ms(challenge->local));
    else if ((has_answered && result->answer->hears_manager) ||
             challenge->awaited < challenge->needed)
        enter(challenge, CHALLENGE_NONE, REPOLL_MS);
}

/* Asks nodes that are up, spread over the map. */
static void poll_nodes(struct challenge *challenge)
{
    const struct map *map = challenge->local->known;
    size_t stride = max_size(map->node_count / (POLLED_MAX + 2), 1);
    unsigned polled = 0;

    enter(challenge, CHALLENGE_POLLING, timing_redial_ms(map->failure_timeout_ms));
    for (size_t i = 0; i < map->node_count && polled < POLLED_MAX; i++) {
        const struct map_node *node = &map->nodes[i];
        if (node->down || node->id == map->manager_id || node->id == challenge->local->file.node_id)
            continue;
        probe_start(challenge->prober, node->peer_address,
                    (struct probe_request){.done = on_polled, .context = challenge});
        polled++;
        i += stride - 1;
    }
    /* A majority of those, this node and the manager. With nobody to ask, a closed port will do. */
    challenge->awaited = polled;
    challenge->needed = (polled + 2) / 2;
    if (polled == 0)
        enter(challenge, challenge->client->refused_ms != 0 ? CHALLENGE_WON : CHALLENGE_NONE,
              map->failure_timeout_ms);
}

void challenge_advance(struct challenge *challenge)
{
    uint64_t now_ms = local_node_now_ms(challenge->local);
    uint64_t lost_ms = find_lost_ms(challenge);

    if (now_ms < lost_ms) {
        if (challenge->phase != CHALLENGE_NONE)
            enter(challenge, CHALLENGE_NONE, 0);
        return;
    }
    if (now_ms < challenge->next_ms)
        return;

    unsigned rank = own_rank(challenge->local);
    if (rank == SUCCESSORS_MAX || now_ms < lost_ms + (uint64_t)rank * SUCCESSOR_DELAY_MS)
        return;
    challenge->manager_id = challenge->client->admitted_by;
    challenge->lost_ms = challenge->client->refused_ms != 0 ? lost_ms : challenge->client->frame_ms;
    poll_nodes(challenge);
}

const struct map_node *challenge_loser(const struct challenge *challenge)
{
    const struct map *map = challenge->local->known;

    if (challenge->phase != CHALLENGE_WON || map->manager_id != challenge->manager_id ||
        find_lost_ms(challenge) > local_node_now_ms(challenge->local))
        return NULL;
    return map_manager(map);
}
