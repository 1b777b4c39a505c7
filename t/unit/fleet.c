#include "unit/fleet.h"

#include <check.h>
#include <stdio.h>

#include "base/memory.h"
#include "cluster/map/map_edit.h"
#include "cluster/timing.h"

uint64_t fleet_now_ms(const struct fleet *fleet)
{
    return clock_steady_ms(&fleet->clock.clock);
}

static bool same_members(const struct map_range *a, const struct map_range *b)
{
    return a->member_count == b->member_count &&
           memcmp(a->members, b->members, a->member_count * sizeof a->members[0]) == 0;
}

/* Nobody gets into a chain but as its joiner, or counts as synced without having been in it. */
static void check_descent(struct fleet *fleet, const struct map_range *old,
                          const struct map_range *range, uint64_t epoch)
{
    bool changed = !span_equal(old->span, range->span) || !same_members(old, range);

    ck_assert_uint_eq(range->version, changed ? epoch : old->version);
    if (range->generation == epoch || old->member_count == 0) {
        ck_assert_uint_le(range->member_count, 1);
        return;
    }
    ck_assert_uint_ge(range->synced_count, 1);
    if (!span_equal(old->span, range->span))
        ck_assert_uint_eq(old->synced_count, old->member_count);
    for (size_t i = 0; i < range->member_count; i++) {
        if (map_range_position(old, range->members[i]) >= 0)
            continue;
        ck_assert_uint_eq(range->members[i], old->joiner);
        ck_assert_uint_ge(i, range->synced_count);
        fleet->joins++;
    }
}

static void check_map(struct fleet *fleet, const struct map *map)
{
    const struct map *old = fleet->map;

    if (old != NULL && old->cluster_id != map->cluster_id)
        return;
    if (old != NULL && old->epoch == map->epoch)
        ck_assert(!map_differs(map, old));
    if (old != NULL && old->epoch + 1 == map->epoch)
        for (size_t i = 0; i < map->range_count; i++)
            check_descent(fleet, map_range_of(old, map->ranges[i].span.first), &map->ranges[i],
                          map->epoch);
    if (old == NULL || old->epoch < map->epoch)
        map_assign(&fleet->map, map);
}

static uint16_t own_number(const struct fleet_node *node, const struct map *map)
{
    return map_node_by_id(map, membership_hello(node->membership, LINK_CHAIN).node_id)->number;
}

static void on_adopt(void *context, const struct map *map)
{
    struct fleet_node *node = context;
    uint16_t number = own_number(node, map);
    bool is_member = false;
    bool is_joiner = false;

    check_map(node->fleet, map);
    for (size_t i = 0; i < map->range_count; i++) {
        is_member |= map_range_position(&map->ranges[i], number) >= 0;
        is_joiner |= map->ranges[i].joiner == number;
    }
    node->damaged &= is_member;
    if (!is_joiner)
        node->copying_since_ms = UINT64_MAX;
    else if (node->copying_since_ms == UINT64_MAX)
        node->copying_since_ms = fleet_now_ms(node->fleet);
}

static bool find_news(const struct fleet_node *node, const struct map_range *range, uint16_t number,
                      struct report_range *news)
{
    int position = map_range_position(range, number);
    uint64_t spent_ms = fleet_now_ms(node->fleet) - node->copying_since_ms;

    *news = (struct report_range){.span = range->span, .version = range->version};
    if (node->unusable && map_range_involves(range, number)) {
        news->status = RANGE_UNUSABLE;
    } else if (position >= 0 && (node->damaged || node->merging)) {
        news->status = node->damaged ? RANGE_DAMAGED : RANGE_MERGING;
    } else if (position >= range->synced_count) {
        news->status = RANGE_SYNCED;
    } else if (range->joiner == number && spent_ms < node->fleet->copy_ms) {
        news->status = RANGE_COPYING;
        news->total_bytes = FLEET_RANGE_BYTES;
        news->copied_bytes = FLEET_RANGE_BYTES * spent_ms / node->fleet->copy_ms;
    } else {
        news->status = RANGE_CAUGHT_UP;
        return range->joiner == number;
    }
    return true;
}

static bool share_range(const struct map *map, uint16_t a, uint16_t b)
{
    for (size_t i = 0; i < map->range_count; i++)
        if (map_range_involves(&map->ranges[i], a) && map_range_involves(&map->ranges[i], b))
            return true;
    return false;
}

static void report_unreachable(const struct fleet_node *node, const struct map *map,
                               struct report *report)
{
    const struct fleet *fleet = node->fleet;

    for (size_t i = 0; i < FLEET_NODES_MAX; i++) {
        uint64_t since_ms = fleet->cut_since_ms[node - fleet->nodes][i];
        if (since_ms == 0 || fleet_now_ms(fleet) - since_ms < FAILURE_TIMEOUT_DEFAULT_MS)
            continue;
        const struct map_node *other = fleet_entry(fleet, i);
        if (other != NULL && share_range(map, own_number(node, map), other->number))
            report->unreachable[report->unreachable_count++] = other->number;
    }
}

static void report_stale_copies(const struct fleet_node *node, const struct map *map,
                                struct report *report)
{
    for (size_t i = 0; i < map->range_count && node->stale_record != 0; i++)
        if (map_range_position(&map->ranges[i], own_number(node, map)) < 0)
            report->ranges[report->range_count++] =
                (struct report_range){.span = map->ranges[i].span,
                                      .status = RANGE_STALE,
                                      .last_record = node->stale_record};
}

static void on_report(void *context, struct report *report)
{
    struct fleet_node *node = context;
    const struct map *map = membership_map(node->membership);

    if (map == NULL)
        return;
    report->capacity_bytes = node->capacity_bytes;
    report->room = node->room;
    if (node->unusable)
        report_add_observation(report, (struct observation){.kind = OBSERVED_DISK_FAILS});
    for (size_t i = 0; i < map->range_count; i++)
        report->range_count += find_news(node, &map->ranges[i], own_number(node, map),
                                         &report->ranges[report->range_count]);
    report_stale_copies(node, map, report);
    report_unreachable(node, map, report);
}

static void on_fail(void *context, const char *reason)
{
    error_set(&((struct fleet_node *)context)->failure, "%s", reason);
}

static bool check_secret(const struct fleet *fleet, uint64_t process_id, struct error *error)
{
    for (const struct fleet_node *node = fleet->nodes; node < fleet->nodes + FLEET_NODES_MAX;
         node++)
        if (node->has_wrong_secret && node->membership != NULL &&
            membership_hello(node->membership, LINK_MEMBERSHIP).process_id == process_id)
            return error_set(error, "the secret is wrong");
    return true;
}

static bool on_hello(struct link *link, uint8_t type, struct decoder *body)
{
    struct fleet_node *node = link->owner;
    struct hello own = membership_hello(node->membership, LINK_MEMBERSHIP);
    struct hello from;
    struct error error;

    if (!hello_receive(FRAME_HELLO, type, body, own.cluster_id, &from, &error) ||
        !check_secret(node->fleet, from.process_id, &error) ||
        !check_secret(node->fleet, own.process_id, &error)) {
        hello_refuse(link, error.text);
        return true;
    }
    hello_send(link, FRAME_WELCOME, &own);
    membership_accept(node->membership, link, &from);
    return true;
}

static void on_stranger_closed(struct link *link, const char *reason)
{
    (void)link;
    (void)reason;
}

static void on_accept(struct fake_endpoint *endpoint, struct link *link)
{
    static const struct link_handler handler = {on_hello, on_stranger_closed};

    link->handler = &handler;
    link->owner = endpoint->context;
}

bool fleet_start(struct fleet *fleet, size_t i)
{
    struct fleet_node *node = &fleet->nodes[i];
    struct membership_hooks hooks = {node, on_adopt, on_report, on_fail};

    ck_assert_ptr_null(node->membership);
    node->failure.text[0] = '\0';
    node->paused = false;
    node->copying_since_ms = fleet_now_ms(fleet);
    node->endpoint = (struct fake_endpoint){
        .host = (unsigned)i, .address = node->address, .context = node, .accept = on_accept};
    fake_endpoint_open(&node->endpoint, fleet->world);
    fake_voter_open(&node->voter,
                    node->config.voters != NULL ? &fleet->voters_election : &fleet->election,
                    node->address);
    node->config.map_store = node->uses_election ? &node->voter.store : NULL;
    node->env = (struct env){.clock = &fleet->clock.clock,
                             .log = &node->log.log,
                             .disk = node->disk == NULL ? NULL : &node->disk->disk,
                             .network = &node->endpoint.network,
                             .random = {random_next(&fleet->random)}};
    struct env diskless = {.clock = node->env.clock, .log = node->env.log};
    ck_assert(expiry_clock_open(&node->expiry_clock, &diskless, 0, &node->failure));
    node->config.clock = &node->expiry_clock;
    node->membership = membership_open(&node->config, &node->env, &hooks, &node->failure);
    if (node->membership == NULL)
        fake_endpoint_close(&node->endpoint);
    else if (membership_map(node->membership) != NULL)
        check_map(fleet, membership_map(node->membership));
    return node->membership != NULL;
}

void fleet_kill(struct fleet *fleet, size_t i)
{
    struct fleet_node *node = &fleet->nodes[i];

    if (node->membership == NULL)
        return;
    fake_endpoint_kill(&node->endpoint, false);
    if (node->disk != NULL)
        fake_disk_power_cut(node->disk, FAKE_LOSS_RANDOM);
    membership_free(node->membership);
    node->membership = NULL;
    fake_voter_close(&node->voter);
    fake_endpoint_close(&node->endpoint);
}

void fleet_pause(struct fleet *fleet, size_t i, bool paused)
{
    fleet->nodes[i].paused = paused;
    fake_endpoint_pause(&fleet->nodes[i].endpoint, paused);
}

void fleet_cut(struct fleet *fleet, size_t a, size_t b, bool cut)
{
    fake_network_block(fleet->world, (unsigned)a, (unsigned)b, cut);
    fake_network_block(fleet->world, (unsigned)b, (unsigned)a, cut);
    fleet->cut_since_ms[a][b] = fleet->cut_since_ms[b][a] = cut ? fleet_now_ms(fleet) : 0;
}

void fleet_isolate(struct fleet *fleet, size_t i, bool isolated)
{
    for (size_t other = 0; other < FLEET_NODES_MAX; other++)
        if (other != i)
            fleet_cut(fleet, i, other, isolated);
}

void fleet_wipe(struct fleet *fleet, size_t i, bool durable)
{
    struct fleet_node *node = &fleet->nodes[i];

    ck_assert_ptr_null(node->membership);
    if (node->disk != NULL)
        fake_disk_free(node->disk);
    node->disk = durable ? fake_disk_new(random_next(&fleet->random)) : NULL;
}

static void step_node(struct fleet *fleet, size_t i)
{
    struct fleet_node *node = &fleet->nodes[i];

    if (node->membership == NULL || node->paused)
        return;
    if (node->disk != NULL)
        node->disk->disk.poll(&node->disk->disk);
    if ((fleet_now_ms(fleet) / FLEET_STEP_MS + i) % (HEARTBEAT_MS / FLEET_STEP_MS) == 0)
        membership_tick(node->membership);
    if (node->failure.text[0] != '\0')
        fleet_kill(fleet, i);
}

void fleet_run(struct fleet *fleet, uint64_t duration_ms)
{
    for (uint64_t spent_ms = 0; spent_ms < duration_ms; spent_ms += FLEET_STEP_MS) {
        fake_clock_advance(&fleet->clock, FLEET_STEP_MS);
        for (size_t i = 0; i < FLEET_NODES_MAX; i++)
            step_node(fleet, i);
        fake_network_run(fleet->world, fleet_now_ms(fleet) * 1000);
    }
}

struct fleet *fleet_new(uint64_t seed)
{
    struct fleet *fleet = memory_zeroed(1, sizeof *fleet);

    fake_clock_init(&fleet->clock);
    fleet->random.state = seed;
    fleet->world = fake_network_new(seed);
    fleet->election.clock = fleet->voters_election.clock = &fleet->clock.clock;
    fleet->console.host = FLEET_NODES_MAX;
    fake_endpoint_open(&fleet->console, fleet->world);
    for (size_t i = 0; i < FLEET_NODES_MAX; i++) {
        struct fleet_node *node = &fleet->nodes[i];

        (void)snprintf(node->address, sizeof node->address, "node%zu", i);
        node->fleet = fleet;
        node->capacity_bytes = 1000 * MIB;
        node->config = (struct membership_config){.peer_address = node->address,
                                                  .join = i == 0 ? NULL : "node0",
                                                  .replicas = 3,
                                                  .min_replicas = 1,
                                                  .repair_delay_ms = FLEET_REPAIR_DELAY_MS,
                                                  .value_max_bytes = MIB};
        fake_log_init(&node->log);
        fleet_wipe(fleet, i, true);
    }
    return fleet;
}

void fleet_form(struct fleet *fleet, size_t count)
{
    size_t holders = 0;

    for (size_t i = 0; i < count; i++) {
        ck_assert(fleet_start(fleet, i));
        holders += fleet->nodes[i].config.role != ROLE_FRONT;
    }
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, holders, 0));
    fleet_run(fleet, 4000); /* past any grace */
}

struct fleet *fleet_formed(size_t count)
{
    struct fleet *fleet = fleet_new(count);

    fleet_form(fleet, count);
    return fleet;
}

void fleet_free(struct fleet *fleet)
{
    for (size_t i = 0; i < FLEET_NODES_MAX; i++) {
        fleet_kill(fleet, i);
        fleet_wipe(fleet, i, false);
    }
    fake_network_free(fleet->world);
    map_release(fleet->election.map);
    map_release(fleet->voters_election.map);
    map_release(fleet->map);
    free(fleet);
}

bool fleet_is_ok(const struct fleet *fleet, size_t up, size_t down)
{
    if (fleet->map == NULL)
        return false;
    for (size_t i = 0; i < FLEET_NODES_MAX; i++) {
        const struct membership *membership = fleet->nodes[i].membership;
        if (membership != NULL && (membership_map(membership) == NULL ||
                                   membership_map(membership)->epoch != fleet->map->epoch ||
                                   !membership_hears_manager(membership)))
            return false;
    }
    struct map_health health = map_health(fleet->map);
    return health.state == CLUSTER_OK && health.nodes_up == up && health.nodes_down == down;
}

const struct map_node *fleet_entry(const struct fleet *fleet, size_t i)
{
    for (size_t at = fleet->map->node_count; at-- > 0;)
        if (strcmp(fleet->map->nodes[at].peer_address, fleet->nodes[i].address) == 0)
            return &fleet->map->nodes[at];
    return NULL;
}

size_t fleet_chains(const struct fleet *fleet, size_t i)
{
    const struct map_node *entry = fleet_entry(fleet, i);
    size_t count = 0;

    for (size_t at = 0; entry != NULL && at < fleet->map->range_count; at++) {
        int position = map_range_position(&fleet->map->ranges[at], entry->number);
        count += position >= 0 && position < fleet->map->ranges[at].synced_count;
    }
    return count;
}

size_t fleet_targets(const struct fleet *fleet, size_t i)
{
    const struct map_node *entry = fleet_entry(fleet, i);
    size_t count = 0;

    for (size_t at = 0; entry != NULL && at < fleet->map->range_count; at++)
        count += map_range_targets(&fleet->map->ranges[at], entry->number);
    return count;
}

static size_t index_of(const struct fleet *fleet, const char *address)
{
    size_t i = 0;

    while (strcmp(fleet->nodes[i].address, address) != 0)
        ck_assert_uint_lt(++i, FLEET_NODES_MAX);
    return i;
}

size_t fleet_manager(const struct fleet *fleet)
{
    return index_of(fleet, map_manager(fleet->map)->peer_address);
}

struct call {
    const struct admin_request *request;
    struct admin_reply reply;
    bool ended;
};

static bool on_answer(struct link *link, uint8_t type, struct decoder *body)
{
    struct call *call = link->owner;
    struct error error;

    if (type == FRAME_WELCOME) {
        admin_send_request(link, call->request);
        return true;
    }
    ck_assert_msg(admin_receive_reply(type, body, &call->reply, &error), "%s", error.text);
    call->ended = true;
    link_close(link);
    return true;
}

static void on_hung_up(struct link *link, const char *reason)
{
    struct call *call = link->owner;

    call->ended = true;
    call->reply.outcome = ADMIN_BUSY;
    error_set(&call->reply.text, "%s", reason);
}

struct admin_reply fleet_ask(struct fleet *fleet, size_t i, const struct admin_request *request)
{
    static const struct link_handler handler = {on_answer, on_hung_up};
    struct call call = {.request = request};
    struct link *link =
        link_dial(&fleet->console.network, fleet->nodes[i].address, &handler, &call);

    hello_send(link, FRAME_HELLO, &(struct hello){.purpose = LINK_MEMBERSHIP});
    FLEET_AWAIT(fleet, call.ended);
    if (call.reply.outcome != ADMIN_REDIRECT)
        return call.reply;

    struct admin_reply next = fleet_ask(fleet, index_of(fleet, call.reply.text.text), request);
    admin_reply_follow(&call.reply, &next);
    return call.reply;
}

enum admin_outcome fleet_order(struct fleet *fleet, size_t i, struct admin_request request,
                               unsigned nodes, struct error *text)
{
    for (size_t named = 0; named < FLEET_NODES_MAX; named++)
        if (nodes & 1U << named)
            (void)snprintf(request.names[request.name_count++], LINK_ADDRESS_BYTES, "%s",
                           fleet->nodes[named].address);

    struct admin_reply reply = fleet_ask(fleet, i, &request);
    enum admin_outcome outcome = reply.outcome;
    if (text != NULL)
        *text = reply.text;
    admin_reply_free(&reply);
    return outcome;
}
