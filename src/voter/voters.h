/* --voters: the cluster's own etcd.
 *
 * Every node with that option has a thread that asks the voters how they are. On a node that is
 * itself a voter, the thread also runs etcd (seat.h). The map goes to that etcd as it would to any
 * other, through etcd/etcd.h. */
#pragma once

#include "cluster/protocol/voters.h"
#include "etcd/etcd.h"
#include "net/address.h"
#include "peer/secret.h"

/* What it points to outlives the voters. */
struct voters_config {
    const struct voter_list *list;
    const char *peer_address;
    struct address_list bound;   /* where the peer port listens */
    const char *data_dir;        /* or NULL; it exists, and is locked */
    const char *etcd_binary;     /* or NULL */
    struct secret *secret;       /* or NULL */
    uint32_t failure_timeout_ms; /* until there is a map */
    struct log *log;

    /* Gives the thread a reference to the node's map, or NULL. */
    const struct map *(*get_map)(void *context);
    void *context;
};

struct voters;

/* Checks what a voter needs: the etcd program, the ports and the directory. Starts nothing. */
struct voters *voters_open(const struct voters_config *config, struct error *error);

/* Starts the thread, once `get_map` may be called. */
bool voters_start(struct voters *voters, struct error *error);

/* Ends etcd and the thread. Call it without the node's lock. Takes NULL. */
void voters_stop(struct voters *voters);

/* After voters_stop(), and once nothing uses the two below. Takes NULL. */
void voters_free(struct voters *voters);

struct voter_source *voters_source(struct voters *voters);

/* How to reach their etcd: this node's own first, if it has one. */
struct etcd_access voters_access(struct voters *voters);
