/* The peer port of a node in a running cluster of two.
 *
 * The input is a list of steps, each a link, a frame type, a length and a body. Four of the links
 * have greeted the node in its neighbour's name, and their frames get good checksums, so that the
 * bodies reach the decoders. The fifth takes raw bytes. */
#include <stdlib.h>

#include "front/front.h"
#include "sim/fake_clock.h"
#include "sim/fake_log.h"
#include "sim/fake_network.h"

enum {
    RAW_LINK = LINK_REQUESTS + 1,
    LINK_COUNT,
    STEPS_MAX = 32,
    STEP_MS = 20,
    CHAIN_HEADER_BYTES = 19,
};

struct server {
    struct fake_endpoint node_endpoint;
    struct fake_endpoint front_endpoint;
    struct node *node;
    struct front *front;
};

static struct fake_network *world;
static struct fake_clock fake_clock;
static struct fake_log fake_log;
static struct server servers[2];
static struct fake_endpoint intruder;
static struct link *links[LINK_COUNT];
static char chain_header[CHAIN_HEADER_BYTES]; /* of the last chain frame that the node sent */

static void ignore(void *context)
{
    (void)context;
}

static void ignore_failure(void *context, const char *reason)
{
    (void)context;
    (void)reason;
}

static void accept_for_node(struct fake_endpoint *endpoint, struct link *link)
{
    node_accept(((struct server *)endpoint->context)->node, link);
}

static void accept_for_front(struct fake_endpoint *endpoint, struct link *link)
{
    front_accept(((struct server *)endpoint->context)->front, link);
}

static void lock(struct fake_endpoint *endpoint)
{
    node_begin_turn(((struct server *)endpoint->context)->node);
}

static void unlock(struct fake_endpoint *endpoint)
{
    node_end_turn(((struct server *)endpoint->context)->node);
}

static struct fake_endpoint *front_of(struct fake_endpoint *endpoint)
{
    return &((struct server *)endpoint->context)->front_endpoint;
}

static void start(struct server *server, unsigned host, const char *address, const char *join)
{
    struct node_config config = {
        .membership = {.peer_address = address,
                       .join = join,
                       .replicas = 2,
                       .min_replicas = 1,
                       .repair_delay_ms = 30000,
                       .value_max_bytes = KIB},
        .memory_bytes = MIB,
        .evicts = true,
    };
    struct node_hooks hooks = {NULL, ignore, ignore, ignore_failure, NULL};
    struct env env = {&fake_clock.clock, &fake_log.log, NULL, NULL, {host}};
    struct error error;

    server->node_endpoint = (struct fake_endpoint){.host = host,
                                                   .address = address,
                                                   .context = server,
                                                   .accept = accept_for_node,
                                                   .enter = lock,
                                                   .leave = unlock,
                                                   .choose_heir = front_of};
    server->front_endpoint =
        (struct fake_endpoint){.host = host, .context = server, .accept = accept_for_front};
    fake_endpoint_open(&server->node_endpoint, world);
    fake_endpoint_open(&server->front_endpoint, world);
    env.network = &server->node_endpoint.network;
    server->node = node_open(&config, &env, &hooks, &error);
    assert(server->node != NULL);
    env.network = &server->front_endpoint.network;
    server->front = front_open(&(struct front_config){server->node, 1000, ignore, NULL, MIB}, &env);
}

static void stop(struct server *server)
{
    front_free(server->front);
    node_free(server->node);
    fake_endpoint_close(&server->front_endpoint);
    fake_endpoint_close(&server->node_endpoint);
}

static void run_step(size_t server_count)
{
    fake_clock_advance(&fake_clock, STEP_MS);
    fake_network_run(world, fake_clock.steady_ms * 1000);
    for (size_t i = 0; i < server_count; i++) {
        node_poll(servers[i].node);
        front_turn(servers[i].front);
    }
}

static bool has_formed(void)
{
    struct node_stats stats;

    node_get_stats(servers[0].node, &stats);
    return stats.health.state == CLUSTER_OK && stats.health.nodes_up == 2;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    link->frame_max_bytes = MIB;
    if (link == links[LINK_CHAIN] && type >= FRAME_FIRST_OF_PURPOSE &&
        body->rest.length >= sizeof chain_header)
        memcpy(chain_header, body->rest.bytes, sizeof chain_header);
    return true;
}

static void on_closed(struct link *link, const char *reason)
{
    (void)reason;
    *(struct link **)link->owner = NULL;
}

static struct link *connect_as_neighbour(size_t purpose)
{
    static const struct link_handler handler = {on_frame, on_closed};
    struct link *link = link_dial(&intruder.network, "first:1", &handler, &links[purpose]);
    const struct map *map = node_get_map(servers[0].node);
    struct hello hello = {(uint8_t)purpose, map->cluster_id, map->nodes[map->node_count - 1].id, 1};

    map_release(map);
    links[purpose] = link;
    if (purpose != RAW_LINK)
        hello_send(link, FRAME_HELLO, &hello);
    run_step(1);
    run_step(1);
    return links[purpose];
}

static void send_step(struct decoder *in)
{
    size_t purpose = decode_u8(in) % LINK_COUNT;
    uint8_t type = decode_u8(in);
    struct slice body = decode_bytes(in, decode_u8(in));
    struct link *link = links[purpose] != NULL ? links[purpose] : connect_as_neighbour(purpose);

    if (link == NULL)
        return;
    if (purpose == RAW_LINK) {
        buffer_append(&link->output, body);
        link->network->send(link);
        return;
    }
    link_begin(link, type % 32);
    if (purpose == LINK_CHAIN && type < 128)
        buffer_append(&link->output, (struct slice){chain_header, sizeof chain_header});
    buffer_append(&link->output, body);
    link_end(link);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    struct decoder in = {.rest = {(const char *)bytes, length}};

    world = fake_network_new(1);
    fake_clock_init(&fake_clock);
    fake_log_init(&fake_log);
    memset(links, 0, sizeof links);
    memset(chain_header, 0, sizeof chain_header);
    intruder = (struct fake_endpoint){.host = 3};
    fake_endpoint_open(&intruder, world);
    start(&servers[0], 1, "first:1", NULL);
    start(&servers[1], 2, "second:1", "first:1");
    while (!has_formed())
        run_step(2);

    /* The neighbour falls silent, so that it does not take its links back. */
    stop(&servers[1]);
    for (size_t step = 0; step < STEPS_MAX && decoder_has_more(&in); step++) {
        send_step(&in);
        run_step(1);
        run_step(1);
    }
    stop(&servers[0]);
    fake_network_free(world);
    return 0;
}
