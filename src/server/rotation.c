#include "server/rotation.h"

#include "base/memory.h"
#include "base/statefile.h"

enum {
    ROUND_MS = 250,
    CALLS_MAX = 8,    /* at once */
    CALL_ROUNDS = 24, /* a call that has had no answer for this many is ended */
    RECALL_MS = 1000, /* between two calls to a node that lacks the new secret */
};

/* What is known of one node of the map. */
struct surveyed_node {
    uint64_t id;
    bool has_newest;
    bool is_called;
    uint64_t call_at_ms;
    uint64_t seen_ms; /* when it last answered, or the map last had it up */
};

struct secret_call {
    struct rotation *rotation;
    struct link *link; /* NULL while the slot is free */
    uint16_t number;
    unsigned rounds;
};

struct rotation {
    const struct service *service;
    struct transport *transport;
    struct doorbell doorbell;
    struct secret_watcher watcher;
    struct event timer;

    uint64_t generation;         /* of the secret, to which all below refers */
    struct surveyed_node *nodes; /* by node number; NULL unless a rotation is under way */
    struct secret_call calls[CALLS_MAX];
    size_t next_place; /* in the map's nodes, where the search for one to call goes on */
    struct secret_progress progress;

    struct sealed_keys sealed;
    bool is_unsaved;
    struct statefile file; /* under the node's lock */
};

static void hang_up(struct secret_call *call)
{
    if (call->link == NULL)
        return;
    link_close(call->link);
    call->link = NULL;
    call->rotation->nodes[call->number].is_called = false;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct secret_call *call = link->owner;
    struct surveyed_node *surveyed = &call->rotation->nodes[call->number];
    struct hello hello;
    struct error error;

    if (hello_receive(FRAME_WELCOME, type, body, 0, &hello, &error) &&
        hello.node_id == surveyed->id) {
        link->frame_max_bytes = MAP_ENCODED_MAX_BYTES; /* tells the resolver of a good address */
        surveyed->has_newest = transport_shares_newest_secret(link);
        surveyed->seen_ms = clock_steady_ms(&clock_system);
    }
    hang_up(call);
    return true;
}

static void on_closed(struct link *link, const char *reason)
{
    struct secret_call *call = link->owner;

    (void)reason;
    call->link = NULL;
    call->rotation->nodes[call->number].is_called = false;
}

static void dial(struct rotation *rotation, struct secret_call *call, const struct map_node *node)
{
    static const struct link_handler handler = {on_frame, on_closed};

    *call = (struct secret_call){.rotation = rotation, .number = node->number};
    call->link =
        link_dial(transport_network(rotation->transport), node->peer_address, &handler, call);
    hello_send(call->link, FRAME_HELLO, &(struct hello){.purpose = LINK_MEMBERSHIP});
}

/* Gives a free slot to the next node that is due a call, if there is one. */
static void call_next(struct rotation *rotation, struct secret_call *call, const struct map *map)
{
    uint64_t now_ms = clock_steady_ms(&clock_system);

    for (size_t i = 0; i < map->node_count; i++) {
        const struct map_node *node = &map->nodes[rotation->next_place++ % map->node_count];
        struct surveyed_node *surveyed = &rotation->nodes[node->number];

        if (surveyed->has_newest || surveyed->is_called || now_ms < surveyed->call_at_ms)
            continue;
        surveyed->is_called = true;
        surveyed->call_at_ms = now_ms + RECALL_MS;
        dial(rotation, call, node);
        return;
    }
}

static void make_calls(struct rotation *rotation, const struct map *map)
{
    for (size_t i = 0; i < CALLS_MAX; i++) {
        struct secret_call *call = &rotation->calls[i];

        if (++call->rounds > CALL_ROUNDS)
            hang_up(call);
        if (call->link == NULL)
            call_next(rotation, call, map);
    }
}

/* A node that is down may only be restarting. But a dead one must not keep a leaked secret in
 * force, so it is waited for no longer than its ranges wait for it. */
static bool is_awaited(struct rotation *rotation, const struct map_node *node, uint64_t own_id)
{
    uint32_t patience_ms = rotation->service->config->node.membership.repair_delay_ms;
    struct surveyed_node *surveyed = &rotation->nodes[node->number];
    uint64_t now_ms = clock_steady_ms(&clock_system);

    if (surveyed->id != node->id)
        *surveyed = (struct surveyed_node){
            .id = node->id, .has_newest = node->id == own_id, .seen_ms = now_ms};
    if (!node->down)
        surveyed->seen_ms = now_ms;
    return !surveyed->has_newest && !node->replaced &&
           now_ms - surveyed->seen_ms <= max_u64(patience_ms, (uint64_t)2 * RECALL_MS);
}

static struct secret_progress count_awaited(struct rotation *rotation, const struct map *map)
{
    struct secret_progress progress = {0};
    struct node_stats stats;

    node_get_stats(rotation->service->node, &stats);
    for (size_t i = 0; i < map->node_count; i++)
        if (is_awaited(rotation, &map->nodes[i], stats.id) && progress.lacking_count++ == 0)
            progress.lacking_number = map->nodes[i].number;
    return progress;
}

static void publish(struct rotation *rotation, struct secret_progress progress)
{
    rotation->progress = progress;
    node_set_secret_progress(rotation->service->node, progress);
}

static void retire(struct rotation *rotation, const struct map *map)
{
    struct log *log = rotation->service->log;

    if (!secret_retire(rotation->service->secret, rotation->generation))
        return;
    for (size_t i = 0; i < map->node_count; i++)
        if (!rotation->nodes[map->nodes[i].number].has_newest && !map->nodes[i].replaced)
            log_warning(log, "node %s is down, and needs the new cluster secret to come back",
                        map->nodes[i].peer_address);
    log_notice(log, "every running node has the new cluster secret; the old one is no longer "
                    "accepted, and its links are closed");
}

static void survey(struct rotation *rotation, const struct map *map)
{
    struct secret_progress progress = count_awaited(rotation, map);

    if (progress.lacking_count == 0) {
        retire(rotation, map);
        return;
    }
    if (progress.lacking_count != rotation->progress.lacking_count)
        log_notice(rotation->service->log,
                   "waiting for %u of %zu nodes to show the new cluster secret, first %s",
                   progress.lacking_count, map->node_count,
                   map_node_by_number(map, progress.lacking_number)->peer_address);
    publish(rotation, progress);
    make_calls(rotation, map);
}

static void end_survey(struct rotation *rotation)
{
    for (size_t i = 0; i < CALLS_MAX; i++)
        hang_up(&rotation->calls[i]);
    free(rotation->nodes);
    rotation->nodes = NULL;
}

/* What the nodes have shown was of other keys, so it starts again. */
static void follow_secret(struct rotation *rotation)
{
    struct keyring keyring;

    end_survey(rotation);
    rotation->generation = secret_get_keys(rotation->service->secret, &keyring);
    if (keyring.count > 1)
        rotation->nodes = memory_zeroed(MAP_NODES_MAX, sizeof *rotation->nodes);
    else
        publish(rotation, (struct secret_progress){0});
    rotation->is_unsaved |= keyring.count > 1 || rotation->sealed.length > 0;
    rotation->sealed = keyring_seal(&keyring);
    OPENSSL_cleanse(&keyring, sizeof keyring);
}

static void on_saved(struct statefile *file, const struct error *error)
{
    if (error != NULL)
        log_warning(CONTAINER_OF(file, struct rotation, file)->service->log,
                    "%s; avoid restarting this node until the cluster secret has been changed",
                    error->text);
}

static void save(struct rotation *rotation)
{
    node_begin_turn(rotation->service->node);
    rotation->is_unsaved = rotation->file.saving;
    if (rotation->file.disk != NULL && !rotation->file.saving)
        statefile_save_later(&rotation->file, sealed_keys_slice(&rotation->sealed));
    node_end_turn(rotation->service->node);
}

static void run_round(void *context)
{
    struct rotation *rotation = context;
    const struct map *map = node_get_map(rotation->service->node);

    if (rotation->generation != secret_generation(rotation->service->secret))
        follow_secret(rotation);
    if (rotation->is_unsaved)
        save(rotation);
    if (rotation->nodes != NULL && map != NULL)
        survey(rotation, map);
    if (rotation->nodes != NULL || rotation->is_unsaved)
        timer_arm(&rotation->timer, ROUND_MS);
    map_release(map);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    run_round(context);
}

/* A bad file is no reason to stop: a node that has the new secret can also send the old key. */
static void restore(struct rotation *rotation)
{
    struct buffer contents = {0};
    struct error error;

    if (statefile_load(&rotation->file, &contents, &error) == STATEFILE_FAILED) {
        log_warning(rotation->service->log, "%s; going on without the old cluster secret",
                    error.text);
        rotation->is_unsaved = true;
    }
    rotation->is_unsaved |= buffer_length(&contents) > 0;
    secret_inherit(rotation->service->secret, buffer_slice(&contents));
    buffer_free(&contents);
}

struct rotation *rotation_open(const struct service *service, struct event_base *base,
                               struct disk *disk, struct error *error)
{
    struct rotation *rotation = memory_zeroed(1, sizeof *rotation);

    rotation->service = service;
    rotation->file =
        (struct statefile){.disk = disk, .name = "old-secret", .format = 1, .saved = on_saved};
    rotation->transport = transport_open(base, service->secret, NULL, error);
    if (rotation->transport == NULL ||
        !doorbell_open(&rotation->doorbell, base, run_round, rotation, error)) {
        transport_free(rotation->transport);
        free(rotation);
        return NULL;
    }
    if (disk != NULL)
        restore(rotation);
    rotation->watcher.doorbell = &rotation->doorbell;
    secret_watch(service->secret, &rotation->watcher);
    evtimer_assign(&rotation->timer, base, on_timer, rotation);
    timer_arm(&rotation->timer, 0);
    return rotation;
}

void rotation_free(struct rotation *rotation)
{
    if (rotation == NULL)
        return;
    secret_unwatch(rotation->service->secret, &rotation->watcher);
    end_survey(rotation);
    transport_free(rotation->transport);
    doorbell_close(&rotation->doorbell);
    event_del(&rotation->timer);
    statefile_abandon(&rotation->file);
    free(rotation);
}
