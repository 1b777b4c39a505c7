#include "cluster/membership/manager_client.h"

#include <inttypes.h>
#include <stdio.h>

enum {
    LOST_WARNING_MS = 2000,
    REFUSED_MAX_MS = 5000, /* longer than it takes to elect another manager */
    SECRET_WAIT_MS = 2000, /* see may_get_old_secret() */
    SEARCH_EVERY_MS = 300,
    SEARCHES_MAX = 3, /* at once */
    CLOCK_SKEW_WARNING_MS = 2000,
};

/* The tags of its probes: whether a refused greeting stops this node. */
enum { REFUSAL_IS_IGNORED, REFUSAL_IS_FATAL };

bool manager_client_heard_lately(const struct manager_client *client)
{
    return client->local->config.peer_address == NULL || client->leadership->manager != NULL ||
           (client->admitted_by != 0 && local_node_now_ms(client->local) - client->answered_ms <
                                            local_node_timeout_ms(client->local));
}

bool manager_client_was_ever_managed(const struct manager_client *client)
{
    return client->admitted_by != 0 || client->leadership->tenures > 0;
}

bool manager_client_is_managed(const struct manager_client *client)
{
    return client->leadership->manager != NULL ||
           (client->state == CLIENT_ADMITTED && manager_client_heard_lately(client));
}

void manager_client_close(struct manager_client *client)
{
    if (client->link != NULL)
        link_close(client->link);
    client->link = NULL;
    client->state = CLIENT_UNCONNECTED;
    client->sent_epoch = client->quiet_ticks = client->unanswered = 0;
    map_assign(&client->base, NULL);
}

void manager_client_report(struct manager_client *client)
{
    struct heartbeat heartbeat;

    if (client->state < CLIENT_INTRODUCED)
        return;
    if (client->state == CLIENT_INTRODUCED)
        client->state = CLIENT_REPORTING;
    local_node_heartbeat(client->local, &heartbeat);
    message_send_heartbeat(client->link, &heartbeat);
    link_repeat(client->link, link_busy_max_ms(client->local->config.value_max_bytes));
    if (client->unanswered++ == 0)
        client->asked_ms = local_node_now_ms(client->local);
}

/* While the cluster secret is being changed, a node that starts with the new one is refused by
 * those that lack it, until one that has both sends it the old key. */
static bool may_get_old_secret(const struct local_node *local)
{
    return local->ticks < TICKS(SECRET_WAIT_MS);
}

/* A new node stops if the manager refuses its greeting, as for a wrong secret. A node that has a
 * map tries for longer, since an unrelated process may have the address of a manager that is gone.
 */
static void note_refused_greeting(struct manager_client *client)
{
    struct error error = client->trouble;

    if (manager_client_was_ever_managed(client) ||
        (client->link->secret_differs && may_get_old_secret(client->local)) ||
        (client->local->adopted != NULL && ++client->refusals < TICKS(REFUSED_MAX_MS)))
        return;
    error_wrap(&error, "cannot join the manager at %s", client->address);
    local_node_fail(client->local, &error);
}

static void on_greeting(struct manager_client *client, uint8_t type, struct decoder *body)
{
    struct introduction introduction = local_node_introduction(client->local);
    struct hello own = local_node_hello(client->local);
    struct hello other;

    if (!hello_receive(FRAME_WELCOME, type, body, own.cluster_id, &other, &client->trouble)) {
        note_refused_greeting(client);
        manager_client_close(client);
        return;
    }
    client->link->frame_max_bytes = MAP_ENCODED_MAX_BYTES;
    client->state = CLIENT_INTRODUCED;
    client->node_id = other.node_id;
    error_set(&client->trouble, "its link is open, but silent");
    map_assign(&client->base, client->local->known);
    message_send_introduction(client->link, &introduction);
}

static void compare_clocks(struct manager_client *client, const struct node_answer *answer)
{
    uint64_t own_ms = expiry_clock_wall_ms(client->local->config.clock);
    uint64_t skew_ms = max_u64(own_ms, answer->unix_ms) - min_u64(own_ms, answer->unix_ms);

    /* An answer that was long on its way says little about the other clock. */
    if (local_node_now_ms(client->local) - client->asked_ms > HEARTBEAT_MS)
        return;
    if (skew_ms < CLOCK_SKEW_WARNING_MS / 2)
        client->warned_of_clock = false;
    if (skew_ms < CLOCK_SKEW_WARNING_MS || client->warned_of_clock)
        return;
    client->warned_of_clock = true;
    log_warning(client->local->env->log,
                "this node's clock is %" PRIu64 " s %s the manager's, so they differ that much "
                "on an expiry that is given as a date; run NTP on both",
                skew_ms / 1000, own_ms > answer->unix_ms ? "ahead of" : "behind");
}

static void hear_manager(struct manager_client *client, const struct node_answer *answer)
{
    if (client->lost_ticks >= TICKS(LOST_WARNING_MS))
        log_notice(client->local->env->log, "the manager at %s answers", client->address);
    client->state = CLIENT_ADMITTED;
    client->admitted_by = client->node_id;
    client->answered_ms = local_node_now_ms(client->local);
    client->lost_ticks = 0;
    expiry_clock_hear(client->local->config.clock, answer->clock);
    local_node_set_eviction(client->local, answer->eviction);
    compare_clocks(client, answer);
    /* The manager sends a map only once, and a promise may have barred this one when it came. */
    leadership_follow(client->leadership, client->base);
}

static bool on_answer(struct manager_client *client, struct decoder *body)
{
    uint64_t known_epoch = local_node_known_epoch(client->local);
    struct node_answer answer;

    if (!message_decode_answer(body, &answer))
        return false;
    client->unanswered -= client->unanswered > 0;
    if (answer.manages) {
        hear_manager(client, &answer);
        return true;
    }
    client->state = CLIENT_REPORTING;
    error_set(&client->trouble, "it is not the manager now, or has not let this node in yet");
    if (known_epoch > max_u64(answer.known_epoch, client->sent_epoch)) {
        client->sent_epoch = known_epoch;
        message_send_map(client->link, client->local->known);
    }
    return true;
}

static void on_refusal(struct manager_client *client, const struct decoder *body)
{
    struct error error;

    hello_read_refusal(body, &error);
    error_wrap(&error, "the manager at %s refused this node", client->address);
    local_node_fail(client->local, &error);
    manager_client_close(client);
}

bool manager_client_on_frame(struct manager_client *client, uint8_t type, struct decoder *body)
{
    assert(client->state != CLIENT_UNCONNECTED);
    client->quiet_ticks = 0;
    client->frame_ms = local_node_now_ms(client->local);
    client->refused_ms = 0;
    if (client->state == CLIENT_GREETING)
        on_greeting(client, type, body);
    else if (type == FRAME_REFUSAL)
        on_refusal(client, body);
    else if (type == FRAME_MAP)
        return leadership_follow_frame(client->leadership, body->rest, &client->base);
    else
        return type == FRAME_ANSWER && on_answer(client, body);
    return true;
}

static void dial(struct manager_client *client)
{
    assert((client->link == NULL) == (client->state == CLIENT_UNCONNECTED));
    if (client->link != NULL || client->address[0] == '\0')
        return;
    client->link = local_node_dial(client->local, client->address, client->handler, client);
    client->state = CLIENT_GREETING;
}

void manager_client_on_closed(struct manager_client *client, const char *reason)
{
    bool was_admitted = client->state == CLIENT_ADMITTED;

    if (client->state == CLIENT_GREETING && client->link->was_refused && client->refused_ms == 0)
        client->refused_ms = local_node_now_ms(client->local);
    error_set(&client->trouble, "%s", reason);
    client->link = NULL;
    manager_client_close(client);
    if (was_admitted)
        dial(client); /* at once, to learn whether the manager has crashed */
}

void manager_client_steer(struct manager_client *client)
{
    const struct local_node *local = client->local;
    uint64_t epoch = client->leadership->manager != NULL ? 0 : local_node_known_epoch(local);

    if (epoch == client->address_epoch)
        return;
    client->address_epoch = epoch;

    const char *address = epoch == 0 ? "" : map_manager(local->known)->peer_address;
    if (local_node_has_address(local, address))
        address = "";
    if (strcmp(address, client->address) != 0) {
        manager_client_close(client);
        if (address[0] != '\0')
            error_set(&client->trouble, "still connecting");
    }
    (void)snprintf(client->address, sizeof client->address, "%s", address);
    dial(client);
}

/* Only failures need handling: a probe that is answered has already brought any newer map. */
static void on_searched(void *context, const struct probe_outcome *result)
{
    struct manager_client *client = context;
    struct error error;
    /* A node that has a map stops only if the manager goes on refusing its secret. */
    bool is_excused = result->secret_differs &&
                      (client->local->known != NULL || may_get_old_secret(client->local));

    if (result->refused && result->tag == REFUSAL_IS_FATAL && !is_excused) {
        error_set(&error, "cannot join %s: %s", result->address, result->trouble);
        local_node_fail(client->local, &error);
    } else if (client->address[0] == '\0') {
        error_set(&client->trouble, "%s: %s", result->address,
                  result->trouble != NULL ? result->trouble : "it knows of no manager either");
    }
}

static void ask(struct manager_client *client, const char *address, size_t tag)
{
    if (!local_node_has_address(client->local, address))
        probe_start(client->prober, address,
                    (struct probe_request){.done = on_searched, .context = client, .tag = tag});
}

/* A node that has been serving does not stop because an unrelated process has such an address. */
static void ask_join_address(struct manager_client *client, size_t position)
{
    const struct local_node *local = client->local;
    bool has_served = client->admitted_by != 0 || (local->config.voters != NULL &&
                                                   local->known != NULL && local->known->elected);
    char address[LINK_ADDRESS_BYTES];

    join_address(&local->config, position, address);
    ask(client, address, has_served ? REFUSAL_IS_IGNORED : REFUSAL_IS_FATAL);
}

/* Asks the addresses of --join and random nodes of the map by turns. */
static void search(struct manager_client *client)
{
    const struct local_node *local = client->local;
    const struct map *known = local->known;
    size_t count = join_count(&local->config);
    size_t turn = client->searches++;

    if (count > 0 && (known == NULL || turn % 2 == 0))
        ask_join_address(client, turn / (known == NULL ? 1 : 2) % count);
    else if (known != NULL)
        ask(client, known->nodes[random_below(&local->env->random, known->node_count)].peer_address,
            REFUSAL_IS_IGNORED);
}

static void warn_of_loss(const struct manager_client *client)
{
    const struct local_node *local = client->local;

    if (client->address[0] != '\0')
        log_warning(local->env->log,
                    "the manager at %s does not answer (%s); requests go on, but no failure is "
                    "repaired until %s",
                    client->address, client->trouble.text,
                    local->known->elected ? "one is elected through etcd"
                                          : "it is back, or replaced with `fawnd forget`");
    else if (local->known != NULL && !local->known->elected && !local_node_replaces_manager(local))
        log_warning(local->env->log,
                    "this node has the address that the manager had; start the manager at "
                    "another, or replace it with `fawnd forget`");
    else if (local->known == NULL && !join_is_founder(&local->config) &&
             local->config.voters == NULL)
        log_warning(local->env->log, "cannot join yet, and will keep trying: %s",
                    client->trouble.text);
}

void manager_client_tick(struct manager_client *client)
{
    const struct local_node *local = client->local;
    unsigned patience_ticks = TICKS(timing_redial_ms(local_node_timeout_ms(local)) +
                                    link_busy_max_ms(local->config.value_max_bytes));

    /* Even a node that knows its cluster asks once, to find out if --join points at another. */
    for (size_t i = 0; local->ticks == 1 && i < join_count(&local->config); i++)
        ask_join_address(client, i);
    if (client->link != NULL && ++client->quiet_ticks > patience_ticks) {
        error_set(&client->trouble, "timed out");
        manager_client_close(client);
    }
    dial(client);
    if (manager_client_is_managed(client))
        return;
    if (++client->lost_ticks == TICKS(LOST_WARNING_MS))
        warn_of_loss(client);
    if (local->ticks > 1 && probe_count(client->prober, on_searched) < SEARCHES_MAX &&
        (local->known == NULL || client->lost_ticks % TICKS(SEARCH_EVERY_MS) == 0))
        search(client);
}
