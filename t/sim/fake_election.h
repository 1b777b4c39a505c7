/* A map store that holds elections, as etcd does, for nodes in one process.
 *
 * A voter does its work when its membership polls it, so it needs no driving. A leader that stops
 * polling, or is cut off, loses the lead after FAKE_ELECTION_LEASE_MS. */
#pragma once

#include "base/clock.h"
#include "cluster/map/map_store.h"

enum { FAKE_ELECTION_LEASE_MS = 2000 };

/* Starts zeroed but for `clock`. Release `map` at the end. */
struct fake_election {
    const struct clock *clock;
    bool away;             /* nobody reaches it */
    const struct map *map; /* or NULL */
    uint64_t swaps;
    uint64_t conflicts;
    uint64_t depositions;

    /* Private. */
    uint64_t voters;
    uint64_t leader; /* or 0 */
    uint64_t lease_until_ms;
    char leader_address[LINK_ADDRESS_BYTES];
};

/* One process's store. */
struct fake_voter {
    struct map_store store;
    bool cut_off;

    /* Private. */
    struct fake_election *election;
    uint64_t id;
    uint64_t seen_epoch;
    const struct map *next;
    bool leads;
    bool seeks;
    bool candidate;
    const char *address;
    char deposes[LINK_ADDRESS_BYTES];
};

void fake_voter_open(struct fake_voter *voter, struct fake_election *election, const char *address);

/* As in a crash: its lease is left to run out. */
void fake_voter_close(struct fake_voter *voter);
