/* One chain on up to four nodes, 'A' to 'D', with the test playing the manager and the network.
 *
 * Each node is a `struct site` with one replica and a real store on a fake disk. The chain's user
 * is the small one in chain_rig.c, so nothing here depends on src/kv or src/node. Calls that change
 * anything return once the nodes have done all that they can without time passing. */
#pragma once

#include "chain/replica.h"
#include "unit/store_rig.h"

/* A node's number in the map, and the version that it issues with this sequence number. */
#define NUMBER_OF(node) ((uint16_t)((node) - 'A'))
#define VERSION_BY(node, sequence) ((uint64_t)(sequence) << MAP_NUMBER_BITS | NUMBER_OF(node))

/* What the chain has told its user on one node, since that node started. */
struct user {
    uint64_t committed;
    unsigned interruptions;
    uint64_t watermark_floor;
    int message_position; /* of the last message's sender */
    uint64_t message;
};

/* A suite's fixture. No node runs until a map names it. */
void chain_setup(void);
void chain_teardown(void);

/* For the nodes that start from now on. It is SYNC_EVERYSEC at first. */
void chain_set_sync(enum sync_mode sync);

/* A node's parts. Only the rig of its store, with the disk, is there while it is not running. */
struct rig *chain_storage(char node);
struct replica *chain_replica(char node);
const struct user *chain_user(char node);

/* Gives a new map to every running node that is not isolated. "AB" is a chain whose head is A. In
 * "AB|C", C is a member that is not yet synced, and in "AB+C" it is the joiner. */
void chain_publish(const char *layout);

/* Also lets leases be exchanged, checks that the chain is established, and clears the trace. */
void chain_form(const char *layout);

void chain_run(void);

/* Lets time pass, with a tick and heartbeats at every HEARTBEAT_MS since the setup. */
void chain_wait(uint64_t elapsed_ms);

/* kill -9 of each of these nodes, and their restart with the newest map. */
void chain_kill(const char *nodes);
void chain_restart(const char *nodes);

/* The network. A message is delivered at once, unless its direction is held. */

void chain_hold(char from, char to);
void chain_release(char from, char to);

/* These take the oldest message that is held. The link stays up, which TCP would not allow. */
void chain_deliver(char from, char to);
void chain_drop(char from, char to);

/* Breaks all of a node's links, with what is in them. It gets no map until it is reconnected. */
void chain_isolate(char node);
void chain_reconnect(char node);

/* The messages delivered since the last call, but for RECORDS and ACK: "B>A ASK, A>B PROBE". */
const char *chain_trace(void);

/* The user. */

/* These propose a record at the head, and return its version, which is also a put's CAS. */
uint64_t chain_put(char head, uint32_t key);
uint64_t chain_delete(char head, uint32_t key);
uint64_t chain_flush(char head);

/* The version of the key's item in the node's store, or 0. */
uint64_t chain_get(char node, uint32_t key);

/* What the node's retry table says of the put or delete that was given this version. */
enum retry_verdict chain_retry(char node, uint64_t version);

/* Whether the replica's gate lets it answer reads now. */
bool chain_may_read(char node);

/* Fails unless these nodes are established in one incarnation, and have committed their whole logs,
 * which end at `last`. */
#define ASSERT_IN_STEP(nodes, last) chain_assert_in_step(nodes, last, __FILE__, __LINE__)
void chain_assert_in_step(const char *nodes, uint64_t last, const char *file, int line);
