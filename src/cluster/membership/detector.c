#include "cluster/membership/detector.h"

enum { ASK_EVERY_MS = 500 };

static void enter_phase(struct node_watch *watch, enum watch_phase phase)
{
    watch->phase = phase;
    watch->phase_ticks = 0;
}

static void hang_up(struct node_watch *watch)
{
    if (watch->link != NULL)
        link_close(watch->link);
    watch->link = NULL;
}

static void end_watch(struct node_watch *watch)
{
    hang_up(watch);
    observations_free(&watch->observations);
    *watch = (struct node_watch){0};
}

void detector_close(struct detector *detector)
{
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++)
        end_watch(&detector->watches[i]);
    map_assign(&detector->map, NULL);
}

/* A node that has not joined watches too, so that it can say what it waits for. */
static const struct map *current_map(const struct local_node *local)
{
    return local->adopted != NULL ? local->adopted : local->known;
}

/* Claims the highest possible epoch, so that the other node sends no map. */
static void ask(struct node_watch *watch)
{
    message_send_probe(watch->link, &(struct probe_question){.known_epoch = UINT64_MAX,
                                                             .wants_observations = true});
    enter_phase(watch, WATCH_ASKING);
}

static void on_greeting(struct node_watch *watch, uint8_t type, struct decoder *body)
{
    const struct map *map = watch->detector->map;
    struct hello hello;
    struct error error;
    bool is_welcomed = hello_receive(FRAME_WELCOME, type, body, map->cluster_id, &hello, &error);

    watch->cause = watch->link->secret_differs ? OBSERVED_OTHER_SECRET : OBSERVED_UP;
    if (!is_welcomed || hello.node_id != watch->node_id) {
        if (is_welcomed && hello.cluster_id == 0 && map_node_by_id(map, watch->node_id)->durable)
            watch->cause = OBSERVED_WIPED;
        hang_up(watch);
        return;
    }
    watch->link->frame_max_bytes = FRAME_OBSERVATIONS_MAX_BYTES;
    observations_free(&watch->observations);
    ask(watch);
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct node_watch *watch = link->owner;

    if (watch->phase == WATCH_GREETING) {
        on_greeting(watch, type, body);
        return true;
    }
    if (type == FRAME_OBSERVATIONS) {
        observations_free(&watch->observations);
        observations_decode(body, REPORT_RANGES_MAX, &watch->observations);
        return !body->failed;
    }
    if (type != FRAME_ANSWER)
        return false;
    watch->silent_ticks = 0;
    enter_phase(watch, WATCH_IDLE);
    return true;
}

static void on_closed(struct link *link, const char *reason)
{
    struct node_watch *watch = link->owner;

    (void)reason;
    watch->link = NULL;
    watch->cause = OBSERVED_UP;
}

static void dial(struct node_watch *watch)
{
    static const struct link_handler handler = {on_frame, on_closed};
    const struct local_node *local = watch->detector->local;
    const struct map_node *node = map_node_by_id(watch->detector->map, watch->node_id);

    watch->link = local_node_dial(local, node->peer_address, &handler, watch);
    enter_phase(watch, WATCH_GREETING);
}

static bool stops_a_chain(const struct observation *entries, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (observation_stops_chain(entries[i].kind))
            return true;
    return false;
}

static void tick_watch(struct node_watch *watch)
{
    bool is_stopped = stops_a_chain(watch->observations.entries, watch->observations.count);
    bool is_idle = watch->link != NULL && watch->phase == WATCH_IDLE;

    watch->phase_ticks++;
    watch->silent_ticks += !is_idle;
    watch->stopped_ticks = is_stopped ? watch->stopped_ticks + 1 : 0;
    if (!is_idle && watch->phase_ticks >
                        TICKS(timing_redial_ms(local_node_timeout_ms(watch->detector->local)))) {
        hang_up(watch);
        watch->cause = OBSERVED_UP;
    }
    if (watch->link == NULL)
        dial(watch);
    else if (is_idle && (is_stopped || watch->detector->local->ticks % TICKS(ASK_EVERY_MS) == 0))
        ask(watch);
}

/* Whether it is another data node, and the map does not already call it down. */
static bool is_worth_watching(const struct detector *detector, const struct map_node *node)
{
    return node->role != ROLE_FRONT && !node->down && node->id != detector->local->file.node_id;
}

/* With an id of 0, finds a free slot. */
static struct node_watch *find_watch(struct detector *detector, uint64_t node_id)
{
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++)
        if (detector->watches[i].node_id == node_id)
            return &detector->watches[i];
    return NULL;
}

/* A node counts as silent until its first answer, but is_lasting() gives it time for
 * that while the manager is heard. */
static void follow_map(struct detector *detector)
{
    const struct map *map = current_map(detector->local);
    const struct map_node *self = map_node_by_id(map, detector->local->file.node_id);
    size_t own_place = self == NULL ? 0 : (size_t)(self - map->nodes);

    map_assign(&detector->map, map);
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++) {
        const struct map_node *node = map_node_by_id(map, detector->watches[i].node_id);
        if (node == NULL || !is_worth_watching(detector, node))
            end_watch(&detector->watches[i]);
    }
    for (size_t i = 0; i < map->node_count && find_watch(detector, 0) != NULL; i++) {
        const struct map_node *node = &map->nodes[(own_place + i) % map->node_count];
        if (is_worth_watching(detector, node) && find_watch(detector, node->id) == NULL)
            *find_watch(detector, 0) =
                (struct node_watch){.detector = detector,
                                    .node_id = node->id,
                                    .silent_ticks = TICKS(map->failure_timeout_ms)};
    }
}

static void tick_self(struct detector *detector)
{
    struct heartbeat own;

    if (detector->own_stopped_ticks == 0 && detector->local->ticks % TICKS(ASK_EVERY_MS) != 0)
        return;
    local_node_heartbeat(detector->local, &own);
    detector->own_stopped_ticks =
        stops_a_chain(own.report.observations, own.report.observation_count)
            ? detector->own_stopped_ticks + 1
            : 0;
}

void detector_tick(struct detector *detector)
{
    if (detector->map != current_map(detector->local))
        follow_map(detector);
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++)
        if (detector->watches[i].node_id != 0)
            tick_watch(&detector->watches[i]);
    if (detector->local->adopted != NULL)
        tick_self(detector);
}

/* Whether a fault has lasted for longer than a failover would take, if there can be one. */
static bool is_lasting(const struct detector *detector, unsigned ticks)
{
    uint32_t timeout_ms = local_node_timeout_ms(detector->local);
    uint32_t patience_ms =
        manager_client_heard_lately(detector->client) ? timing_failover_ms(timeout_ms) : timeout_ms;

    return ticks >= TICKS(patience_ms + link_busy_max_ms(detector->local->config.value_max_bytes));
}

/* A chain of one has no other member to fail over to. */
static bool is_outage(const struct detector *detector, const struct observation *observation,
                      unsigned stopped_ticks)
{
    return is_lasting(detector, stopped_ticks) ||
           map_range_of(current_map(detector->local), observation->span.first)->member_count == 1;
}

/* Leaves out another node's transient observations, which are most likely out of date. */
static void describe_watch(const struct node_watch *watch, uint16_t number,
                           struct observations *observations)
{
    for (size_t i = 0; i < watch->observations.count; i++) {
        struct observation observation = watch->observations.entries[i];

        observation.number = number;
        if (observation_stops_chain(observation.kind)
                ? is_outage(watch->detector, &observation, watch->stopped_ticks)
                : !observation_is_transient(observation.kind))
            observations_add(observations, observation);
    }
}

static void describe_self(const struct detector *detector, struct observations *observations)
{
    struct heartbeat own;
    uint16_t number =
        map_node_by_id(detector->local->adopted, detector->local->file.node_id)->number;

    local_node_heartbeat(detector->local, &own);
    observations_add(observations, (struct observation){.number = number, .kind = OBSERVED_UP});
    for (size_t i = 0; i < own.report.observation_count; i++) {
        struct observation observation = own.report.observations[i];

        observation.number = number;
        if (observation_stops_chain(observation.kind) &&
            !is_outage(detector, &observation, detector->own_stopped_ticks))
            observation.kind = OBSERVED_FORMING;
        observations_add(observations, observation);
    }
}

/* Whether this node reaches nobody. The nodes that it does not watch then count as silent too. */
static bool is_cut_off(const struct detector *detector)
{
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++) {
        const struct node_watch *watch = &detector->watches[i];
        if (watch->node_id != 0 && !is_lasting(detector, watch->silent_ticks))
            return false;
    }
    return !manager_client_heard_lately(detector->client);
}

static void observe(struct observations *observations, const struct map_node *node,
                    enum observation_kind kind)
{
    observations_add(observations,
                     (struct observation){.number = node->number, .kind = (uint8_t)kind});
}

static void describe_others(const struct detector *detector, const struct map *map,
                            struct observations *observations)
{
    bool reaches_nobody = is_cut_off(detector);

    for (size_t i = 0; i < map->node_count && reaches_nobody; i++)
        if (is_worth_watching(detector, &map->nodes[i]))
            observe(observations, &map->nodes[i], OBSERVED_SILENT);
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++) {
        const struct node_watch *watch = &detector->watches[i];
        const struct map_node *node = map_node_by_id(map, watch->node_id);
        bool is_silent = is_lasting(detector, watch->silent_ticks);

        if (node == NULL)
            continue;
        if (!reaches_nobody)
            observe(observations, node, is_silent ? OBSERVED_SILENT : OBSERVED_UP);
        if (!is_silent)
            describe_watch(watch, node->number, observations);
        else if (watch->cause != OBSERVED_UP)
            observe(observations, node, watch->cause);
    }
}

void detector_describe(const struct detector *detector, struct viewpoint *viewpoint)
{
    const struct map *map = current_map(detector->local);

    *viewpoint =
        (struct viewpoint){.node_id = detector->local->file.node_id,
                           .is_joining = detector->local->adopted == NULL,
                           .hears_manager = manager_client_heard_lately(detector->client),
                           .etcd_trouble = map_store_trouble(detector->local->config.map_store)};
    if (detector->local->config.voters != NULL)
        detector->local->config.voters->view(detector->local->config.voters, &viewpoint->voters);
    if (!viewpoint->is_joining)
        describe_self(detector, &viewpoint->observations);
    if (map != NULL)
        describe_others(detector, map, &viewpoint->observations);
}
