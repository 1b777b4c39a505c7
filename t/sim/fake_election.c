#include "sim/fake_election.h"

#include <stdio.h>

static struct fake_voter *voter_of(struct map_store *store)
{
    return CONTAINER_OF(store, struct fake_voter, store);
}

static bool is_cut_off(const struct fake_voter *voter)
{
    return voter->cut_off || voter->election->away;
}

static uint64_t stored_epoch(const struct fake_election *election)
{
    return election->map == NULL ? 0 : election->map->epoch;
}

static void voter_swap(struct map_store *store, const struct map *next)
{
    assert(voter_of(store)->next == NULL);
    voter_of(store)->next = map_retain(next);
}

static void voter_seek(struct map_store *store, bool candidate, const char *deposes)
{
    voter_of(store)->seeks = true;
    voter_of(store)->candidate = candidate;
    (void)snprintf(voter_of(store)->deposes, LINK_ADDRESS_BYTES, "%s", deposes ? deposes : "");
}

static void voter_resign(struct map_store *store)
{
    struct fake_voter *voter = voter_of(store);

    map_assign(&voter->next, NULL);
    voter->leads = voter->seeks = false;
    if (voter->election->leader == voter->id && !is_cut_off(voter))
        voter->election->leader = 0;
}

/* A voter always knows. */
static void voter_check(struct map_store *store)
{
    (void)store;
}

static bool voter_is_usable(struct map_store *store, struct error *error)
{
    return !is_cut_off(voter_of(store)) || error_set(error, "it is out of reach");
}

static void tell_standing(struct fake_voter *voter)
{
    const struct map_store_events *events = &voter->store.events;

    map_assign(&voter->next, NULL);
    voter->seeks = false;
    voter->leads = voter->election->leader == voter->id;
    voter->seen_epoch = stored_epoch(voter->election);
    events->elected(events->context, voter->election->map, voter->leads);
}

/* It does not ask who leads: a deposed leader's swap succeeds if it comes first. */
static void try_swap(struct fake_voter *voter)
{
    struct fake_election *election = voter->election;

    if (stored_epoch(election) != voter->seen_epoch) {
        election->conflicts++;
        tell_standing(voter);
        return;
    }
    election->swaps++;
    map_assign(&election->map, voter->next);
    map_assign(&voter->next, NULL);
    voter->seen_epoch = stored_epoch(election);
    voter->store.events.swapped(voter->store.events.context);
}

static void voter_poll(struct map_store *store)
{
    struct fake_voter *voter = voter_of(store);
    struct fake_election *election = voter->election;
    uint64_t now_ms = clock_steady_ms(election->clock);

    if (is_cut_off(voter))
        return;
    if (now_ms >= election->lease_until_ms)
        election->leader = 0;
    if (election->leader != 0 && election->leader != voter->id && voter->seeks &&
        voter->candidate && strcmp(voter->deposes, election->leader_address) == 0) {
        election->depositions++;
        election->leader = 0;
    }
    if (election->leader == 0 && (voter->leads || (voter->seeks && voter->candidate))) {
        election->leader = voter->id;
        (void)snprintf(election->leader_address, LINK_ADDRESS_BYTES, "%s", voter->address);
    }
    if (election->leader == voter->id && (voter->leads || voter->seeks))
        election->lease_until_ms = now_ms + FAKE_ELECTION_LEASE_MS;

    if (voter->next != NULL)
        try_swap(voter);
    else if (voter->seeks || (voter->leads && (election->leader != voter->id ||
                                               stored_epoch(election) != voter->seen_epoch)))
        tell_standing(voter);
}

void fake_voter_open(struct fake_voter *voter, struct fake_election *election, const char *address)
{
    *voter = (struct fake_voter){
        .store = {.swap = voter_swap,
                  .poll = voter_poll,
                  .seek = voter_seek,
                  .resign = voter_resign,
                  .check = voter_check,
                  .is_usable = voter_is_usable},
        .election = election,
        .address = address,
        .id = ++election->voters,
    };
}

void fake_voter_close(struct fake_voter *voter)
{
    map_assign(&voter->next, NULL);
}
