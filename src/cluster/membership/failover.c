#include "cluster/membership/failover.h"

#include "base/memory.h"
#include "cluster/manager/commands.h"

enum {
    SURVEY_MAX_MS = PROMISE_MS - 1000, /* the first map must spread before promises end */
    RETRY_MS = 2 * HEARTBEAT_MS,
    FAILURES_BEFORE_WARNING = 5,
};

enum response {
    FOUND_NOBODY,
    FOUND_STRANGER, /* another node has its address */
    FOUND_WILLING,
    FOUND_MANAGED,  /* it still hears a manager */
    FOUND_PROMISED, /* to another successor */
    FOUND_RIVAL_STORE,
};

struct survey_entry {
    enum response response;
    bool was_managed; /* since it started */
};

static void on_surveyed(void *context, const struct probe_outcome *result);

static void end_survey(struct failover *failover)
{
    probe_cancel(failover->prober, on_surveyed);
    map_assign(&failover->surveyed, NULL);
    free(failover->entries);
    failover->entries = NULL;
}

void failover_cancel(struct failover *failover)
{
    end_survey(failover);
    free(failover->request);
    failover->request = NULL;
    failover->requester = NULL;
    local_node_cancel_own_promise(failover->local);
}

static bool reject_for_rival(struct admin_reply *reply)
{
    return admin_reject(reply, ADMIN_BUSY, "another node is taking the manager's place; try again");
}

/* The elected node may be held up by a survey of its own, for the very nodes that are forgotten. */
static bool reject_for_election(const struct failover *failover, struct admin_reply *reply)
{
    struct map_store *store = failover->leadership->store;
    char leader[LINK_ADDRESS_BYTES];

    if (store->find_leader != NULL && store->find_leader(store, leader) &&
        !local_node_has_address(failover->local, leader))
        return admin_reject(reply, ADMIN_REDIRECT, "%s", leader);
    return admin_reject(
        reply, ADMIN_BUSY, "no manager answers, and one is elected only while etcd does; %s",
        failover->local->config.voters != NULL ? "start most of the voters" : "check etcd");
}

/* Whether this node could be the manager if the others agreed. */
static bool check_candidacy(const struct failover *failover, struct admin_reply *reply)
{
    const struct local_node *local = failover->local;
    bool is_elected = failover->leadership->is_elected;
    const struct map *map = reply->map;

    if (admin_names(reply, local->file.node_id))
        return admin_reject(reply, ADMIN_REFUSED, ADMIN_NODE_IS_RUNNING,
                            local->config.peer_address);
    if (manager_client_is_managed(failover->client) ||
        local_node_now_ms(local) < failover->prober->manager_vouched_until_ms)
        return admin_reject(reply, ADMIN_BUSY,
                            "the manager at %s is running, and other nodes hear it",
                            map_manager(map)->peer_address);
    if (map_store_holds_elections(failover->leadership->store) && !is_elected)
        return reject_for_election(failover, reply);
    if (!is_elected && !admin_names(reply, map->manager_id) && !local_node_replaces_manager(local))
        return admin_reject(reply, ADMIN_BUSY,
                            "the manager at %s does not answer; restart it, or forget it too",
                            map_manager(map)->peer_address);
    return true;
}

static bool check_answer(const struct map_node *node, enum response response,
                         struct admin_reply *reply)
{
    if (response >= FOUND_WILLING && admin_names(reply, node->id))
        return admin_reject(reply, ADMIN_BUSY, ADMIN_NODE_IS_RUNNING, node->peer_address);
    if (response == FOUND_MANAGED)
        return admin_reject(reply, ADMIN_BUSY, "the manager is running: %s hears it",
                            node->peer_address);
    if (response == FOUND_RIVAL_STORE)
        return admin_reject(reply, ADMIN_BUSY,
                            "%s might be elected in another etcd; restart every node with the same "
                            "--voters",
                            node->peer_address);
    return response != FOUND_PROMISED || reject_for_rival(reply);
}

/* Whether a member of some chain has not answered, though it may have a newer map. */
static bool is_missing(const struct failover *failover, const struct map *map, size_t place)
{
    const struct map_node *node = &map->nodes[place];
    enum response response = failover->entries[place].response;

    return response != FOUND_WILLING && !node->replaced &&
           (response != FOUND_STRANGER || node->durable) && map_has_member(map, node->number);
}

/* Gives the whole command, since all the missing nodes must be forgotten at once. */
static bool reject_for_missing(const struct failover *failover, size_t place,
                               struct admin_reply *reply)
{
    const struct map *map = reply->map;
    struct buffer names = {0};

    for (size_t i = 0; i < map->node_count; i++)
        if (is_missing(failover, map, i) || admin_names(reply, map->nodes[i].id))
            buffer_printf(&names, "%s ", map->nodes[i].peer_address);
    admin_reject(reply, ADMIN_REFUSED,
                 "%s %s does not answer, and may have a newer map; start it, or forget it too: "
                 "`fawnd forget %.*s--peer %s`",
                 failover->entries[place].response == FOUND_STRANGER ? "the earlier node at"
                                                                     : "node",
                 map->nodes[place].peer_address, (int)buffer_length(&names), names.memory,
                 failover->local->config.peer_address);
    buffer_free(&names);
    return false;
}

static bool check_responses(const struct failover *failover, struct admin_reply *reply)
{
    const struct map *map = reply->map;

    for (size_t i = 0; i < map->node_count; i++)
        if (!check_answer(&map->nodes[i], failover->entries[i].response, reply))
            return false;
    for (size_t i = 0; i < map->node_count; i++)
        if (is_missing(failover, map, i) && !admin_names(reply, map->nodes[i].id) &&
            (map->nodes[i].id != map->manager_id || !local_node_replaces_manager(failover->local)))
            return reject_for_missing(failover, i, reply);
    if (local_node_now_ms(failover->local) - failover->started_ms <= SURVEY_MAX_MS)
        return true;
    return admin_reject(reply, ADMIN_BUSY, "the other nodes took too long to answer; try again");
}

/* Starts a reply from the known map, with the checks that need no survey. */
static bool check_request(const struct failover *failover, struct admin_reply *reply)
{
    const struct admin_request *request = failover->request;

    map_assign(&reply->map, failover->local->known);
    if (request != NULL &&
        !(commands_resolve(request, reply) && commands_check_loss(request, reply)))
        return false;
    return check_candidacy(failover, reply);
}

static bool is_dry_run(const struct failover *failover)
{
    return failover->request != NULL && failover->request->dry_run;
}

static void take_over(struct failover *failover, struct admin_reply *reply)
{
    if (!leadership_take(failover->leadership, failover->local->known, TAKEOVER_NEW_TERM)) {
        admin_reject(reply, ADMIN_REFUSED, "%s", failover->local->failure.text);
        return;
    }
    if (reply->doubtful_ranges > 0)
        log_warning(
            failover->local->env->log,
            "%u ranges go on from copies that may lack writes which only the forgotten nodes had",
            reply->doubtful_ranges);
    for (size_t i = 0; i < reply->id_count; i++)
        commands_forget(failover->leadership->manager, reply->ids[i]);
}

static void finish(struct failover *failover, struct admin_reply *reply)
{
    if (failover->requester != NULL) {
        admin_send_reply(failover->requester, reply);
    } else if (reply->outcome == ADMIN_DONE) {
        failover->failures = 0;
    } else if (++failover->failures == FAILURES_BEFORE_WARNING) {
        log_warning(failover->local->env->log, "cannot take over as the manager yet: %s",
                    reply->text.text);
    }
    failover->retry_ms = local_node_now_ms(failover->local) + RETRY_MS;
    failover_cancel(failover);
    admin_reply_free(reply);
}

/* The forgotten members may have gone on without the others while those were stopped, under a map
 * that is lost with them. */
static bool is_doubtful(const struct failover *failover, const struct admin_reply *reply,
                        const struct map_range *range)
{
    bool loses_member = false;

    for (size_t i = 0; i < range->member_count; i++) {
        const struct map_node *node = map_node_by_number(reply->map, range->members[i]);

        if (i < range->synced_count && failover->entries[node - reply->map->nodes].was_managed)
            return false;
        loses_member |= admin_names(reply, node->id);
    }
    return loses_member && !admin_would_lose(reply, range);
}

static void conclude(struct failover *failover)
{
    struct admin_reply reply = {0};

    if (check_request(failover, &reply) && check_responses(failover, &reply)) {
        for (size_t i = 0; i < reply.map->range_count; i++)
            reply.doubtful_ranges += is_doubtful(failover, &reply, &reply.map->ranges[i]);
        if (!is_dry_run(failover))
            take_over(failover, &reply);
    }
    finish(failover, &reply);
}

static void ask_everyone(struct failover *failover)
{
    const struct map *map = failover->local->known;

    assert(failover->surveyed == NULL);
    map_assign(&failover->surveyed, map);
    failover->entries = memory_zeroed(map->node_count, sizeof *failover->entries);
    failover->started_ms = local_node_now_ms(failover->local);
    failover->awaited = 0;
    for (size_t i = 0; i < map->node_count; i++) {
        const struct map_node *node = &map->nodes[i];
        if (node->id == failover->local->file.node_id) {
            failover->entries[i] = (struct survey_entry){
                FOUND_WILLING, manager_client_was_ever_managed(failover->client)};
        } else if (local_node_has_address(failover->local, node->peer_address)) {
            failover->entries[i].response = FOUND_STRANGER;
        } else {
            probe_start(failover->prober, node->peer_address,
                        (struct probe_request){on_surveyed, failover, i, !is_dry_run(failover)});
            failover->awaited++;
        }
    }
}

static void begin(struct failover *failover)
{
    struct admin_reply reply = {0};

    end_survey(failover);
    if (check_request(failover, &reply) && !is_dry_run(failover) &&
        !local_node_promise(failover->local, failover->local->file.node_id))
        reject_for_rival(&reply);
    if (reply.outcome != ADMIN_DONE) {
        finish(failover, &reply);
        return;
    }
    admin_reply_free(&reply);
    ask_everyone(failover);
    if (failover->awaited == 0)
        conclude(failover);
}

static enum response classify(const struct local_node *local, const struct map_node *node,
                              const struct probe_outcome *result)
{
    if (result->hello == NULL)
        return FOUND_NOBODY;
    if (result->hello->node_id != node->id)
        return FOUND_STRANGER;
    if (result->answer->hears_manager)
        return FOUND_MANAGED;
    if (local_node_has_rival_store(local, result->answer->store_id))
        return FOUND_RIVAL_STORE;
    if (!result->answer->promised_elsewhere)
        return FOUND_WILLING;
    /* A node that uses voters promises nothing to one that does not. */
    return result->answer->store_id >= STORE_ID_FIRST_OF_VOTERS && local->config.voters == NULL
               ? FOUND_RIVAL_STORE
               : FOUND_PROMISED;
}

static void on_surveyed(void *context, const struct probe_outcome *result)
{
    struct failover *failover = context;

    assert(failover->awaited > 0 && result->tag < failover->surveyed->node_count);

    struct survey_entry *entry = &failover->entries[result->tag];
    entry->response = classify(failover->local, &failover->surveyed->nodes[result->tag], result);
    entry->was_managed = entry->response == FOUND_WILLING && !result->answer->was_never_managed;
    if (failover->local->known != failover->surveyed)
        begin(failover);
    else if (--failover->awaited == 0)
        conclude(failover);
}

void failover_attempt(struct failover *failover)
{
    if (failover->surveyed == NULL && local_node_now_ms(failover->local) >= failover->retry_ms)
        begin(failover);
}

void failover_request(struct failover *failover, struct link *requester,
                      const struct admin_request *request)
{
    if (failover->requester != NULL) {
        struct admin_reply reply = {.outcome = ADMIN_BUSY,
                                    .text = {"another `fawnd forget` is under way"}};
        admin_send_reply(requester, &reply);
        return;
    }
    failover->requester = requester;
    failover->request = memory_zeroed(1, sizeof *request);
    *failover->request = *request;
    begin(failover);
}
