/* The voters are the nodes that run the cluster's own etcd. This is what they tell of themselves.
 *
 * Any node may send a FRAME_VOTER_QUESTION on a LINK_MEMBERSHIP link, and gets a
 * FRAME_VOTER_REPORT. Release 0.1 hangs up instead. */
#pragma once

#include "base/coder.h"
#include "base/error.h"
#include "base/link.h"

enum {
    VOTERS_MAX = 5,
    VOTER_VIEW_MAX = 2 * VOTERS_MAX, /* those that a node lists, and those that etcd has */
    VOTER_REPORT_MAX_BYTES = 8192,
};

/* Peer addresses in their canonical form, sorted. */
struct voter_list {
    size_t count;
    char addresses[VOTERS_MAX][LINK_ADDRESS_BYTES];
};

/* These travel between nodes. */
enum voter_state {
    VOTER_UNREACHABLE, /* its node does not answer */
    VOTER_UNLISTED,    /* its node answers, but is not in a --voters list of its own */
    VOTER_EMPTY,       /* it has no data of etcd's, and waits to found or to join */
    VOTER_STALLED,     /* it has such data, but its etcd is down or reaches no majority */
    VOTER_VOTING,      /* its etcd has just served a read, which takes a majority */
};

struct voter_report {
    uint8_t state;       /* enum voter_state */
    uint64_t cluster_id; /* of the map that its node has, or 0 */
    char address[LINK_ADDRESS_BYTES];
    struct voter_list list;    /* its --voters */
    struct voter_list members; /* etcd's, as of when it was last voting */

    /* A voter draws a new nonce whenever it finds itself empty. A generation is one life of etcd's
     * cluster, from when voters that were all empty founded it. */
    uint64_t nonce;
    uint64_t generation;           /* 0 while it is empty */
    uint64_t founders[VOTERS_MAX]; /* the nonces of `list`, if this process took part; or zeroes */

    bool leads;           /* its etcd is the leader */
    bool wants_restart;   /* its etcd runs with settings that are out of date */
    bool claims_turn;     /* it is about to restart etcd, unless another claims the turn too */
    bool refuses;         /* it turned the asker away, who notes this; it is never sent */
    struct error trouble; /* why it is not voting, or empty */
};

struct voter_entry {
    char address[LINK_ADDRESS_BYTES];
    uint8_t state;  /* enum voter_state */
    bool is_listed; /* by the node whose view this is */
    bool is_member; /* of etcd; while no voter can say, those that are listed count */
    bool leads;
    bool list_differs; /* from that of the node whose view this is */
    bool wants_restart;
    bool refuses; /* it is unreachable though it runs, as for another secret */
    struct error trouble;
};

/* The voters, as one node last found them. It is empty on a node without --voters. */
struct voter_view {
    size_t count;
    struct voter_entry entries[VOTER_VIEW_MAX];
};

struct voter_tally {
    size_t members;
    size_t voting;
    size_t needed; /* a majority of the members */
    size_t spare;  /* how many more may fail */
};

/* What a membership needs of the voters. Any thread may call these, and none blocks. */
struct voter_source {
    uint64_t list_id; /* the same on nodes with the same list: see STORE_ID_FIRST_OF_VOTERS */

    void (*report)(struct voter_source *source, struct voter_report *report);
    void (*view)(struct voter_source *source, struct voter_view *view);

    /* Whether their etcd has ever been seen to work. Once true it stays so, through restarts too.
     */
    bool (*is_ready)(struct voter_source *source);

    /* Whether every other voter has been heard from, and none had a map. */
    bool (*are_all_new)(struct voter_source *source);
};

/* The position of an address, or -1. */
int voter_list_find(const struct voter_list *list, const char *address);
bool voter_list_equals(const struct voter_list *a, const struct voter_list *b);

/* Adds an address at its place in the order. Returns false if the list is full or has it. */
bool voter_list_add(struct voter_list *list, const char *address);

/* The addresses with commas between them, cut short if they do not fit. */
struct error voter_list_format(const struct voter_list *list);

static inline size_t voter_majority(size_t count)
{
    return count / 2 + 1;
}

struct voter_tally voter_view_tally(const struct voter_view *view);

/* Says what is wrong with a voter, or with the lists. Each returns false if nothing is. */
bool voter_entry_find_trouble(const struct voter_entry *entry, struct error *words);
bool voter_view_find_mismatch(const struct voter_view *view, struct error *words);

const char *voter_state_name(enum voter_state state);

void voter_report_send(struct link *link, const struct voter_report *report);
bool voter_report_decode(struct decoder *body, struct voter_report *report);

void voter_view_code(struct coder *coder, struct voter_view *view);
#define voter_view_decode(body, view) voter_view_code(DECODER(body), (view))
