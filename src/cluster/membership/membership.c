/* Puts the parts of a membership together. Each part calls only those below it:
 *
 *     election           when this node becomes the manager, and when it resigns
 *     membership_server  links that others have dialed
 *     detector           whether the data nodes answer, and can serve
 *     failover           replacing a manager that is gone
 *     challenge          whether to depose an elected manager that has been lost
 *     manager_client     heartbeats to the manager, and the search for it
 *     probe              one question to one node
 *     leadership         the manager, while this node runs it
 *     local_node         this node's identity and maps
 *
 * Every event that can make work due (a call, a frame, a saved file, a word from the map store)
 * enters here, is passed to its part, and is followed by advance(), which does that work. */
#include "base/memory.h"
#include "cluster/membership/election.h"

struct membership {
    struct local_node local;
    struct leadership leadership;
    struct prober prober;
    struct manager_client client;
    struct failover failover;
    struct detector detector;
    struct membership_server server;
    struct election election;
    bool report_is_due;
    bool is_advancing;
};

/* Does one thing that is due. Returns false if there is none. */
static bool take_step(struct membership *membership, bool may_call_hooks)
{
    struct local_node *local = &membership->local;

    leadership_choose_store(&membership->leadership);

    struct map_store *store = membership->leadership.store;
    if (store->poll != NULL)
        store->poll(store);
    if (may_call_hooks && local_node_adopt(local)) {
        membership->report_is_due = true;
        return true;
    }
    if (local->is_removed)
        return false;
    if (!membership->report_is_due)
        return local->state == LOCAL_RUNNING && election_advance(&membership->election);
    membership->report_is_due = false;
    if (membership->leadership.manager != NULL)
        leadership_report(&membership->leadership);
    else
        manager_client_report(&membership->client);
    return true;
}

/* The `adopt` and `fail` hooks must not run inside the owner's own calls, other than the tick. */
static void advance(struct membership *membership, bool may_call_hooks)
{
    struct local_node *local = &membership->local;

    /* A lone node never ticks. */
    if (membership->is_advancing || local->ticks == 0)
        return;
    membership->is_advancing = true;
    while (local->state == LOCAL_RUNNING && take_step(membership, may_call_hooks))
        continue;
    if (local->state == LOCAL_RUNNING) {
        manager_client_steer(&membership->client);
    } else if (local->state == LOCAL_FAILED && may_call_hooks) {
        leadership_step_down(&membership->leadership);
        manager_client_close(&membership->client);
        local_node_stop(local);
    }
    membership->is_advancing = false;
}

static struct membership *owner_of(struct local_node *local)
{
    return CONTAINER_OF(local, struct membership, local);
}

static bool on_probe_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct membership *membership = owner_of(((struct node_probe *)link->owner)->prober->local);
    bool is_valid = probe_on_frame(link->owner, type, body);

    advance(membership, true);
    return is_valid;
}

static void on_probe_closed(struct link *link, const char *reason)
{
    struct membership *membership = owner_of(((struct node_probe *)link->owner)->prober->local);

    probe_on_closed(link->owner, reason);
    advance(membership, true);
}

static bool on_client_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct membership *membership = CONTAINER_OF(link->owner, struct membership, client);
    bool is_valid = manager_client_on_frame(&membership->client, type, body);

    membership->report_is_due |= membership->client.state == CLIENT_INTRODUCED;
    advance(membership, true);
    return is_valid;
}

static void on_client_closed(struct link *link, const char *reason)
{
    struct membership *membership = CONTAINER_OF(link->owner, struct membership, client);

    manager_client_on_closed(&membership->client, reason);
    advance(membership, true);
}

static bool on_server_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct membership *membership = owner_of(((struct dialer *)link->owner)->server->local);
    bool is_valid = membership_server_on_frame(link->owner, type, body);

    advance(membership, true);
    return is_valid;
}

static void on_server_closed(struct link *link, const char *reason)
{
    struct membership *membership = owner_of(((struct dialer *)link->owner)->server->local);

    (void)reason;
    membership_server_on_closed(link->owner);
    advance(membership, true);
}

static void on_swapped(void *context)
{
    election_on_swapped(&((struct membership *)context)->election);
    advance(context, true);
}

static void on_elected(void *context, const struct map *stored, bool is_elected)
{
    election_on_result(&((struct membership *)context)->election, stored, is_elected);
    advance(context, true);
}

static void on_saved(struct map_file *file, const struct error *error)
{
    struct local_node *local = CONTAINER_OF(file, struct local_node, file);

    if (error != NULL) {
        struct error failure = *error;
        error_wrap(&failure, "cannot save the cluster's map");
        local_node_fail(local, &failure);
    }
    advance(owner_of(local), true);
}

static void connect_parts(struct membership *membership)
{
    static const struct link_handler probe_links = {on_probe_frame, on_probe_closed};
    static const struct link_handler client_link = {on_client_frame, on_client_closed};
    static const struct link_handler server_links = {on_server_frame, on_server_closed};
    struct local_node *local = &membership->local;
    struct leadership *leadership = &membership->leadership;
    struct prober *prober = &membership->prober;
    struct manager_client *client = &membership->client;
    struct failover *failover = &membership->failover;

    *leadership = (struct leadership){.local = local, &local->file.store};
    *prober = (struct prober){.local = local, leadership, &probe_links};
    *client = (struct manager_client){.local = local, leadership, prober, &client_link};
    *failover = (struct failover){.local = local, leadership, prober, client};
    membership->detector = (struct detector){.local = local, client};
    membership->server = (struct membership_server){
        .local = local, leadership, client, &membership->detector, failover, &server_links};
    membership->election = (struct election){
        .local = local, leadership, prober, client, failover, &membership->server};
    membership->election.challenge = (struct challenge){.local = local, prober, client};
    list_init(&prober->probes);
    list_init(&membership->server.dialers);
}

struct membership *membership_open(const struct membership_config *config, struct env *env,
                                   const struct membership_hooks *hooks, struct error *error)
{
    struct membership *membership = memory_zeroed(1, sizeof *membership);

    membership->local =
        (struct local_node){.config = *config, .env = env, .hooks = *hooks, .file.saved = on_saved};
    connect_parts(membership);
    if (!local_node_open(&membership->local, error)) {
        membership_free(membership);
        return NULL;
    }
    if (config->peer_address != NULL) {
        membership->leadership.store->events =
            (struct map_store_events){membership, on_swapped, on_elected};
        leadership_choose_store(&membership->leadership);
        election_start(&membership->election);
    }
    return membership;
}

void membership_free(struct membership *membership)
{
    if (membership == NULL)
        return;
    failover_cancel(&membership->failover);
    membership_server_close(&membership->server);
    prober_close(&membership->prober);
    manager_client_close(&membership->client);
    detector_close(&membership->detector);
    manager_free(membership->leadership.manager);
    membership->leadership.store->events = (struct map_store_events){0};
    local_node_close(&membership->local);
    free(membership);
}

void membership_tick(struct membership *membership)
{
    if (membership->local.config.peer_address == NULL)
        return;
    local_node_tick(&membership->local);
    if (membership->local.state == LOCAL_RUNNING) {
        membership->report_is_due = true;
        prober_tick(&membership->prober);
        membership_server_tick(&membership->server);
        election_tick(&membership->election);
        manager_client_tick(&membership->client);
        detector_tick(&membership->detector);
    }
    advance(membership, true);
}

void membership_report_now(struct membership *membership)
{
    membership->report_is_due = true;
    advance(membership, false);
}

void membership_leave(struct membership *membership)
{
    membership->local.is_leaving = true;
    membership_report_now(membership);
}

void membership_offer(struct membership *membership, const struct map *map)
{
    leadership_follow(&membership->leadership, map);
}

void membership_accept(struct membership *membership, struct link *link, const struct hello *from)
{
    membership_server_accept(&membership->server, link, from);
}

void membership_status(struct membership *membership, struct admin_reply *reply)
{
    membership_server_status(&membership->server, reply);
}

void membership_observe(const struct membership *membership, struct viewpoint *viewpoint)
{
    detector_describe(&membership->detector, viewpoint);
}

const struct map *membership_map(const struct membership *membership)
{
    return membership->local.adopted;
}

struct hello membership_hello(const struct membership *membership, enum link_purpose purpose)
{
    struct hello hello = local_node_hello(&membership->local);

    hello.purpose = (uint8_t)purpose;
    return hello;
}

bool membership_hears_manager(const struct membership *membership)
{
    return manager_client_heard_lately(&membership->client);
}

enum eviction_policy membership_eviction_policy(const struct membership *membership)
{
    return membership->local.eviction;
}

bool membership_was_drained(const struct membership *membership)
{
    const struct local_node *local = &membership->local;

    return local->is_removed && local->adopted != NULL &&
           map_node_by_id(local->adopted, local->file.node_id)->draining;
}
