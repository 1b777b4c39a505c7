/* Real memberships on the fake network, disk and clock, under chains that only pretend.
 *
 * Every map that any node adopts is checked against the rules that chains rely on. */
#pragma once

#include "cluster/membership/membership.h"
#include "cluster/protocol/admin.h"
#include "sim/fake_clock.h"
#include "sim/fake_disk.h"
#include "sim/fake_election.h"
#include "sim/fake_log.h"
#include "sim/fake_network.h"

enum {
    FLEET_NODES_MAX = 16,
    FLEET_STEP_MS = 10,
    FLEET_REPAIR_DELAY_MS = 5000,
    FLEET_PATIENCE_MS = 60000,
    FLEET_RANGE_BYTES = 1000000,
};

#define NODE(i) (1U << (i))
#define DRAIN ((struct admin_request){.verb = ADMIN_DRAIN})
#define FORGET ((struct admin_request){.verb = ADMIN_FORGET})
#define FORGET_WITH_LOSS ((struct admin_request){.verb = ADMIN_FORGET, .accepts_loss = true})

#define ASSERT_SAYS(text, words)                                                                   \
    ck_assert_msg(strstr(text, words) != NULL, "\"%s\" lacks \"%s\"", text, words)

struct fleet_node {
    /* A test may change these while the node is stopped. */
    struct membership_config config;
    char address[32];
    struct fake_disk *disk; /* NULL for a node in memory */
    bool uses_election;

    /* And these at any time. */
    uint64_t capacity_bytes;
    struct room_report room;
    bool unusable;
    bool damaged; /* until it is out of all chains */
    bool merging;
    bool has_wrong_secret;
    uint64_t stale_record; /* with which its copy of each range ends, while it is no member */

    struct membership *membership; /* NULL while it is stopped */
    struct error failure;          /* why it did not start, or stopped by itself */
    struct fake_log log;
    struct fake_voter voter;
    struct fake_endpoint endpoint;

    /* Private. */
    struct fleet *fleet;
    struct env env;
    struct expiry_clock expiry_clock;
    bool paused;
    uint64_t copying_since_ms;
};

struct fleet {
    uint64_t copy_ms; /* how long a joiner takes */
    struct fake_clock clock;
    struct fake_network *world;
    struct fake_election election;
    struct fake_election voters_election; /* for the nodes that have `config.voters` */
    struct fleet_node nodes[FLEET_NODES_MAX];
    const struct map *map; /* the newest that any node has adopted */
    uint64_t joins;        /* how often a node has become a member of a chain, ever */

    /* Private. */
    struct random random;
    uint64_t cut_since_ms[FLEET_NODES_MAX][FLEET_NODES_MAX];
    struct fake_endpoint console;
};

/* Node i is durable, has the address "node<i>", and joins node 0. None has started. */
struct fleet *fleet_new(uint64_t seed);

/* A new fleet in which the first `count` nodes have formed a cluster. */
struct fleet *fleet_formed(size_t count);
void fleet_form(struct fleet *fleet, size_t count);
void fleet_free(struct fleet *fleet);

bool fleet_start(struct fleet *fleet, size_t i);
void fleet_kill(struct fleet *fleet, size_t i);
void fleet_pause(struct fleet *fleet, size_t i, bool paused);
void fleet_cut(struct fleet *fleet, size_t a, size_t b, bool cut);
void fleet_isolate(struct fleet *fleet, size_t i, bool isolated);

/* Gives a stopped node an empty disk, or none. */
void fleet_wipe(struct fleet *fleet, size_t i, bool durable);

void fleet_run(struct fleet *fleet, uint64_t duration_ms);

/* Runs until the condition holds, and fails the test if it never does. */
#define FLEET_AWAIT(fleet, condition)                                                              \
    for (uint64_t waited_ms = 0; !(condition); waited_ms += FLEET_STEP_MS) {                       \
        ck_assert_msg(waited_ms < FLEET_PATIENCE_MS, "waited in vain for %s", #condition);         \
        fleet_run(fleet, FLEET_STEP_MS);                                                           \
    }

/* Whether the map is `ok` with so many nodes up and down, and all that run have adopted it. */
bool fleet_is_ok(const struct fleet *fleet, size_t up, size_t down);

uint64_t fleet_now_ms(const struct fleet *fleet);

/* The newest map's last node at that node's address, or NULL. */
const struct map_node *fleet_entry(const struct fleet *fleet, size_t i);

/* Of how many ranges the node is a synced member, or a target. */
size_t fleet_chains(const struct fleet *fleet, size_t i);
size_t fleet_targets(const struct fleet *fleet, size_t i);

/* The node that the newest map calls the manager. */
size_t fleet_manager(const struct fleet *fleet);

/* Asks node `i`, and follows a redirection. The caller frees the reply. */
struct admin_reply fleet_ask(struct fleet *fleet, size_t i, const struct admin_request *request);

/* Asks node `i` to drain or forget the nodes whose bits are set. `text` may be NULL. */
enum admin_outcome fleet_order(struct fleet *fleet, size_t i, struct admin_request request,
                               unsigned nodes, struct error *text);
