/* A manager that is gone may have left a map that only some nodes saw. If its successor started
 * from an older one, two chains could each believe that they own a range.
 *
 * A chain can commit only under a map that all its members have, and every chain descends from the
 * one before it through a member of both. So the successor asks every member of every chain for
 * its newest map, and for a promise to take no more of that term. If all of them answer, no chain
 * exists that it does not know of. One that cannot answer must be known to be dead: an operator
 * has said so, or it kept its data in memory and another process has its address. */
#include "base/memory.h"
#include "cluster/manager/commands.h"
#include "cluster/membership/local_node.h"

enum {
    SURVEY_MAX_MS = PROMISE_MS - 1000, /* the rest is for the first map to get around */
    RETRY_MS = 2 * HEARTBEAT_MS,
    FAILURES_BEFORE_WARNING = 5,
};

enum response {
    FOUND_NOBODY,
    FOUND_STRANGER,
    FOUND_WILLING,
    FOUND_MANAGED,
    FOUND_PROMISED,
};

static void on_surveyed(struct membership *membership, const struct probe_result *result);

static void end_survey(struct membership *membership)
{
    struct succession *succession = &membership->succession;

    probe_cancel(membership, on_surveyed);
    map_assign(&succession->surveyed, NULL);
    free(succession->responses);
    succession->responses = NULL;
}

void succession_cancel(struct membership *membership)
{
    struct succession *succession = &membership->succession;

    end_survey(membership);
    free(succession->request);
    succession->request = NULL;
    succession->caller = NULL;
    if (membership->promised_id == membership->file.node_id)
        membership->promised_until_ms = 0;
}

static bool object(struct admin_reply *reply, enum admin_outcome outcome)
{
    reply->outcome = (uint8_t)outcome;
    return false;
}

/* Whether this node could be the manager if the others agreed. */
static bool check_claim(const struct membership *membership, struct admin_reply *reply)
{
    const struct office *office = &membership->office;
    const struct map *map = reply->map;

    if (admin_names(reply, membership->file.node_id)) {
        error_set(&reply->text, "node %s is running; use `fawnd drain`, or stop it first",
                  membership->config.peer_address);
        return object(reply, ADMIN_REFUSED);
    }
    if (member_is_managed(membership) ||
        member_now_ms(membership) < membership->manager_vouched_until_ms) {
        error_set(&reply->text, "the manager at %s is running, and other nodes hear it",
                  map_manager(map)->peer_address);
        return object(reply, ADMIN_BUSY);
    }
    if (office_is_elective(office) && !office->leads) {
        error_set(&reply->text,
                  "no manager answers, and one is elected only while etcd does; check etcd");
        return object(reply, ADMIN_BUSY);
    }
    if (!office->leads && !admin_names(reply, map->manager_id) &&
        !office_is_inherited(membership)) {
        error_set(&reply->text, "the manager at %s does not answer; restart it, or forget it too",
                  map_manager(map)->peer_address);
        return object(reply, ADMIN_BUSY);
    }
    return true;
}

static bool check_answer(const struct map_node *node, enum response response,
                         struct admin_reply *reply)
{
    if (response >= FOUND_WILLING && admin_names(reply, node->id))
        error_set(&reply->text, "node %s is running; use `fawnd drain`, or stop it first",
                  node->peer_address);
    else if (response == FOUND_MANAGED)
        error_set(&reply->text, "the manager is running: %s hears it", node->peer_address);
    else if (response == FOUND_PROMISED)
        error_set(&reply->text, "another node is taking the manager's place; try again");
    else
        return true;
    return object(reply, ADMIN_BUSY);
}

static bool check_member(const struct membership *membership, uint16_t number,
                         struct admin_reply *reply)
{
    const struct map_node *node = map_node_by_number(reply->map, number);
    enum response response = membership->succession.responses[node - reply->map->nodes];

    if (response == FOUND_WILLING || node->replaced || admin_names(reply, node->id) ||
        (response == FOUND_STRANGER && !node->durable) ||
        (node->id == reply->map->manager_id && office_is_inherited(membership)))
        return true;
    error_set(&reply->text,
              "node %s does not answer, and may have a newer map; start it, or forget it too",
              node->peer_address);
    return object(reply, ADMIN_REFUSED);
}

static bool check_responses(const struct membership *membership, struct admin_reply *reply)
{
    const struct succession *succession = &membership->succession;
    const struct map *map = reply->map;

    for (size_t i = 0; i < map->node_count; i++)
        if (!check_answer(&map->nodes[i], succession->responses[i], reply))
            return false;
    for (size_t i = 0; i < map->range_count; i++)
        for (size_t j = 0; j < map->ranges[i].member_count; j++)
            if (!check_member(membership, map->ranges[i].members[j], reply))
                return false;
    if (member_now_ms(membership) - succession->started_ms <= SURVEY_MAX_MS)
        return true;
    error_set(&reply->text, "the other nodes took too long to answer; try again");
    return object(reply, ADMIN_BUSY);
}

/* Starts a reply from the known map, with the checks that need no survey. */
static bool check_order(const struct membership *membership, struct admin_reply *reply)
{
    const struct admin_request *request = membership->succession.request;

    map_assign(&reply->map, membership->known);
    if (request != NULL &&
        !(commands_resolve(request, reply) && commands_check_loss(request, reply)))
        return false;
    return check_claim(membership, reply);
}

static bool is_dry_run(const struct succession *succession)
{
    return succession->request != NULL && succession->request->dry_run;
}

static void take_office(struct membership *membership, struct admin_reply *reply)
{
    if (!office_take(membership, membership->known, true)) {
        reply->text = membership->failure;
        object(reply, ADMIN_REFUSED);
        return;
    }
    for (size_t i = 0; i < reply->id_count; i++)
        commands_forget(membership->office.manager, reply->ids[i]);
}

static void finish(struct membership *membership, struct admin_reply *reply)
{
    struct succession *succession = &membership->succession;

    if (succession->caller != NULL) {
        reception_reply(succession->caller, reply);
    } else if (reply->outcome == ADMIN_DONE) {
        succession->failures = 0;
    } else if (++succession->failures == FAILURES_BEFORE_WARNING) {
        log_warning(membership->env->log, "cannot take over as the manager yet: %s",
                    reply->text.text);
    }
    succession->retry_ms = member_now_ms(membership) + RETRY_MS;
    succession_cancel(membership);
    admin_reply_free(reply);
}

static void conclude(struct membership *membership)
{
    struct admin_reply reply = {0};

    if (check_order(membership, &reply) && check_responses(membership, &reply) &&
        !is_dry_run(&membership->succession))
        take_office(membership, &reply);
    finish(membership, &reply);
}

static void ask_everyone(struct membership *membership)
{
    struct succession *succession = &membership->succession;
    const struct map *map = membership->known;

    map_assign(&succession->surveyed, map);
    succession->responses = memory_zeroed(map->node_count, sizeof *succession->responses);
    succession->started_ms = member_now_ms(membership);
    succession->awaited = 0;
    for (size_t i = 0; i < map->node_count; i++) {
        const struct map_node *node = &map->nodes[i];
        if (node->id == membership->file.node_id) {
            succession->responses[i] = FOUND_WILLING;
        } else if (member_has_address(membership, node->peer_address)) {
            succession->responses[i] = FOUND_STRANGER;
        } else {
            probe_start(membership, node->peer_address, !is_dry_run(succession), i, on_surveyed);
            succession->awaited++;
        }
    }
}

static void begin(struct membership *membership)
{
    struct admin_reply reply = {0};

    end_survey(membership);
    if (check_order(membership, &reply) && !is_dry_run(&membership->succession) &&
        !member_promise(membership, membership->file.node_id)) {
        error_set(&reply.text, "another node is taking the manager's place; try again");
        object(&reply, ADMIN_BUSY);
    }
    if (reply.outcome != ADMIN_DONE) {
        finish(membership, &reply);
        return;
    }
    admin_reply_free(&reply);
    ask_everyone(membership);
    if (membership->succession.awaited == 0)
        conclude(membership);
}

static enum response classify(const struct map_node *node, const struct probe_result *result)
{
    if (result->hello == NULL)
        return FOUND_NOBODY;
    if (result->hello->node_id != node->id)
        return FOUND_STRANGER;
    if (result->answer->hears_manager)
        return FOUND_MANAGED;
    return result->answer->promised_elsewhere ? FOUND_PROMISED : FOUND_WILLING;
}

static void on_surveyed(struct membership *membership, const struct probe_result *result)
{
    struct succession *succession = &membership->succession;

    succession->responses[result->tag] =
        (uint8_t)classify(&succession->surveyed->nodes[result->tag], result);
    if (membership->known != succession->surveyed)
        begin(membership);
    else if (--succession->awaited == 0)
        conclude(membership);
}

void succession_attempt(struct membership *membership)
{
    const struct succession *succession = &membership->succession;

    if (succession->surveyed == NULL && member_now_ms(membership) >= succession->retry_ms)
        begin(membership);
}

void succession_order(struct membership *membership, struct caller *caller,
                      const struct admin_request *request)
{
    struct succession *succession = &membership->succession;

    if (succession->caller != NULL) {
        struct admin_reply reply = {.outcome = ADMIN_BUSY,
                                    .text = {"another `fawnd forget` is under way"}};
        reception_reply(caller, &reply);
        return;
    }
    succession->caller = caller;
    succession->request = memory_zeroed(1, sizeof *request);
    *succession->request = *request;
    begin(membership);
}
