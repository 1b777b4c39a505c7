#include "cluster/membership/local_node.h"

enum {
    ASK_EVERY_MS = 500,
    REDIAL_MS = 1200, /* after a partition, a new connection gets through before an old one */
};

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

void detector_close(struct membership *membership)
{
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++)
        end_watch(&membership->detector.watches[i]);
}

/* It claims the newest map there could be, so that it is sent none. */
static void ask(struct node_watch *watch)
{
    message_send_probe(watch->link, &(struct probe_question){.known_epoch = UINT64_MAX,
                                                             .wants_observations = true});
    enter_phase(watch, WATCH_ASKING);
}

static void on_greeting(struct node_watch *watch, uint8_t type, struct decoder *body)
{
    struct hello hello;
    struct error error;

    if (!hello_receive(FRAME_WELCOME, type, body, watch->membership->adopted->cluster_id, &hello,
                       &error) ||
        hello.node_id != watch->node_id) {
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
    (void)reason;
    ((struct node_watch *)link->owner)->link = NULL;
}

static void dial(struct node_watch *watch)
{
    static const struct link_handler handler = {on_frame, on_closed};
    struct membership *membership = watch->membership;
    const struct map_node *node = map_node_by_id(membership->adopted, watch->node_id);
    struct hello hello = membership_hello(membership, LINK_MEMBERSHIP);

    watch->link = link_dial(membership->env->network, node->peer_address, &handler, watch);
    hello_send(watch->link, FRAME_HELLO, &hello);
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
    if (!is_idle && watch->phase_ticks > TICKS(REDIAL_MS))
        hang_up(watch);
    if (watch->link == NULL)
        dial(watch);
    else if (is_idle && (is_stopped || watch->membership->ticks % TICKS(ASK_EVERY_MS) == 0))
        ask(watch);
}

/* Whether it is another data node, and the map does not already call it down. */
static bool is_worth_watching(const struct membership *membership, const struct map_node *node)
{
    return node->role != ROLE_FRONT && !node->down && node->id != membership->file.node_id;
}

/* With an id of 0, finds a free slot. */
static struct node_watch *find_watch(struct detector *detector, uint64_t node_id)
{
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++)
        if (detector->watches[i].node_id == node_id)
            return &detector->watches[i];
    return NULL;
}

/* A node counts as silent until its first answer, unless a manager vouches for it. */
static void follow_map(struct membership *membership)
{
    struct detector *detector = &membership->detector;
    const struct map *map = membership->adopted;
    size_t own_place = (size_t)(map_node_by_id(map, membership->file.node_id) - map->nodes);

    detector->epoch = map->epoch;
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++) {
        const struct map_node *node = map_node_by_id(map, detector->watches[i].node_id);
        if (node == NULL || !is_worth_watching(membership, node))
            end_watch(&detector->watches[i]);
    }
    for (size_t i = 1; i < map->node_count && find_watch(detector, 0) != NULL; i++) {
        const struct map_node *node = &map->nodes[(own_place + i) % map->node_count];
        if (is_worth_watching(membership, node) && find_watch(detector, node->id) == NULL)
            *find_watch(detector, 0) = (struct node_watch){
                .membership = membership, .node_id = node->id, .silent_ticks = TICKS(SUSPICION_MS)};
    }
}

static void tick_self(struct membership *membership)
{
    struct detector *detector = &membership->detector;
    struct heartbeat pulse;

    if (detector->own_stopped_ticks == 0 && membership->ticks % TICKS(ASK_EVERY_MS) != 0)
        return;
    member_take_pulse(membership, &pulse);
    detector->own_stopped_ticks =
        stops_a_chain(pulse.report.observations, pulse.report.observation_count)
            ? detector->own_stopped_ticks + 1
            : 0;
}

void detector_tick(struct membership *membership)
{
    struct detector *detector = &membership->detector;

    if (membership->adopted == NULL)
        return;
    if (detector->epoch != membership->adopted->epoch)
        follow_map(membership);
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++)
        if (detector->watches[i].node_id != 0)
            tick_watch(&detector->watches[i]);
    tick_self(membership);
}

/* Whether a fault has lasted for longer than a failover would take, if there can be one. */
static bool is_lasting(const struct membership *membership, unsigned ticks)
{
    uint32_t patience_ms =
        membership_hears_manager(membership) ? DETECTOR_FAILOVER_MS : SUSPICION_MS;

    return ticks >= TICKS(patience_ms + link_busy_max_ms(membership->config.value_max_bytes));
}

/* A chain of one has no other member to fail over to. */
static bool is_outage(const struct membership *membership, const struct observation *observation,
                      unsigned stopped_ticks)
{
    return is_lasting(membership, stopped_ticks) ||
           map_range_of(membership->adopted, observation->span.first)->member_count == 1;
}

/* Another node's passing troubles are left out: by now they are most likely over. */
static void describe_watch(const struct node_watch *watch, uint16_t number,
                           struct observations *observations)
{
    for (size_t i = 0; i < watch->observations.count; i++) {
        struct observation observation = watch->observations.entries[i];

        observation.number = number;
        if (observation_stops_chain(observation.kind)
                ? is_outage(watch->membership, &observation, watch->stopped_ticks)
                : !observation_is_transient(observation.kind))
            observations_add(observations, observation);
    }
}

static void describe_self(const struct membership *membership, const struct report *own,
                          struct observations *observations)
{
    uint16_t number = map_node_by_id(membership->adopted, membership->file.node_id)->number;

    observations_add(observations, (struct observation){.number = number, .kind = OBSERVED_UP});
    for (size_t i = 0; i < own->observation_count; i++) {
        struct observation observation = own->observations[i];

        observation.number = number;
        if (observation_stops_chain(observation.kind) &&
            !is_outage(membership, &observation, membership->detector.own_stopped_ticks))
            observation.kind = OBSERVED_FORMING;
        observations_add(observations, observation);
    }
}

/* If it is, the nodes that it does not watch must be taken to be out of reach as well. */
static bool is_cut_off(const struct membership *membership)
{
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX; i++) {
        const struct node_watch *watch = &membership->detector.watches[i];
        if (watch->node_id != 0 && !is_lasting(membership, watch->silent_ticks))
            return false;
    }
    return !membership_hears_manager(membership);
}

void detector_describe(const struct membership *membership, const struct report *own,
                       struct observations *observations)
{
    const struct map *map = membership->adopted;
    bool reaches_nobody = is_cut_off(membership);

    describe_self(membership, own, observations);
    for (size_t i = 0; i < map->node_count && reaches_nobody; i++)
        if (is_worth_watching(membership, &map->nodes[i]))
            observations_add(observations, (struct observation){.number = map->nodes[i].number,
                                                                .kind = OBSERVED_SILENT});
    for (size_t i = 0; i < DETECTOR_WATCHES_MAX && !reaches_nobody; i++) {
        const struct node_watch *watch = &membership->detector.watches[i];
        const struct map_node *node = map_node_by_id(map, watch->node_id);
        bool is_silent = is_lasting(membership, watch->silent_ticks);

        if (node == NULL)
            continue;
        observations_add(observations,
                         (struct observation){.number = node->number,
                                              .kind = is_silent ? OBSERVED_SILENT : OBSERVED_UP});
        if (!is_silent)
            describe_watch(watch, node->number, observations);
    }
}
