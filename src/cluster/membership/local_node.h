/* The inside of a membership, shared by the files that make it up:
 *
 *     membership.c  maps in, maps adopted, and the order in which things happen
 *     startup.c     what a command line may do with a data directory
 *     uplink.c      heartbeats to the manager, and the search for it
 *     probe.c       one question to one node
 *     detector.c    whether the data nodes answer, and can serve
 *     reception.c   links that others have dialed
 *     office.c      when this node is the manager, and its work as such
 *     succession.c  taking the place of a manager that is gone
 *
 * Each way in (a call, a frame, a disk job, a store's event) changes state and then calls
 * member_settle(), which does whatever has become due. */
#ifndef FAWND_CLUSTER_MEMBERSHIP_LOCAL_NODE_H
#define FAWND_CLUSTER_MEMBERSHIP_LOCAL_NODE_H

#include "cluster/manager/manager.h"
#include "cluster/map/map_file.h"
#include "cluster/membership/detector.h"
#include "cluster/membership/membership.h"

/* Timeouts count ticks, so that a process that was paused does not blame others for it. */
#define TICKS(ms) ((unsigned)((ms) / HEARTBEAT_MS))

enum { PROMISE_MS = 3000 };

struct uplink {
    struct link *link; /* or NULL */
    char address[LINK_ADDRESS_BYTES];
    uint64_t steered_epoch; /* of the map that the address is from */
    bool introduced;
    bool answered; /* by a manager, on this link */
    unsigned quiet_ticks;
    const struct map *base; /* what the next MAP may be a change to */
    uint64_t told_epoch;    /* of the last map sent up it */
    uint64_t asked_ms;
    unsigned unanswered;

    bool ever_answered;
    uint64_t answered_ms;
    unsigned lost_ticks; /* since a manager last answered */
    unsigned refusals;   /* of its greeting; it dials once a tick */
    size_t searches;
    bool warned_of_clock;
    struct error trouble; /* the last, for the log */
};

enum twin_check {
    TWIN_NONE,
    TWIN_POSSIBLE, /* the manager has a new address: is this a copy of one that still runs? */
    TWIN_ASKED,
};

struct office {
    struct map_store *store;
    struct manager *manager; /* or NULL */
    struct reporter self;
    bool ever_held;
    enum twin_check twin;
    bool has_newcomer; /* a node with no cluster has asked to join */
    size_t next_to_call;

    /* With a store that holds elections. */
    bool leads;
    uint64_t stored_epoch;
    uint64_t abstains_until_ms;
    bool resigned_for_isolation;
    bool warned_of_file_manager;
    bool warned_of_stranger;
};

struct caller;

struct succession {
    const struct map *surveyed; /* NULL unless a survey is under way */
    uint8_t *responses;         /* for each of its nodes */
    size_t awaited;
    uint64_t started_ms;
    uint64_t retry_ms;
    unsigned failures;

    /* If an operator asked for it. */
    struct caller *caller;
    struct admin_request *request;
};

struct membership {
    struct membership_config config;
    struct env *env;
    struct membership_hooks hooks;
    uint64_t process_id;
    uint64_t ticks;

    struct map_file file;
    const struct map *known; /* the newest that a map store has taken; it may not name this node */
    const struct map *adopted;

    /* To take no more maps of this term, because that node means to start the next. */
    uint64_t promised_id;
    uint64_t promised_until_ms;
    uint64_t manager_vouched_until_ms; /* another node has said that it hears the manager */

    struct uplink uplink;
    struct detector detector;
    struct office office;
    struct succession succession;
    struct list probes;
    struct list callers;
    size_t caller_count;

    enum eviction_policy eviction;
    bool leaving;
    bool removed; /* it fails once the map that says so is on its disk */
    bool report_due;
    bool settling;
    bool failed;
    bool failure_told;
    struct error failure;
};

/* membership.c */

void member_settle(struct membership *membership);

/* Takes a map that a store has, unless it is not newer or not of this cluster. */
void member_learn(struct membership *membership, const struct map *map);

/* The same for the body of a MAP. With `base`, which is updated, it may be a change to that. */
bool member_receive_map(struct membership *membership, struct slice body, const struct map **base);

/* Takes a map that this node's manager has just stored. */
void member_publish(struct membership *membership, const struct map *map);

void member_fail(struct membership *membership, const struct error *error);

struct introduction member_introduction(const struct membership *membership);
void member_take_pulse(struct membership *membership, struct heartbeat *heartbeat);
void member_hear_eviction_policy(struct membership *membership, enum eviction_policy policy);

/* Promises if it is free to. Returns whether it has. */
bool member_promise(struct membership *membership, uint64_t successor_id);

/* Whether a manager answers it at this moment, or it is one. */
bool member_is_managed(const struct membership *membership);

static inline uint64_t member_now_ms(const struct membership *membership)
{
    return clock_steady_ms(membership->env->clock);
}

static inline uint64_t member_known_epoch(const struct membership *membership)
{
    return membership->known == NULL ? 0 : membership->known->epoch;
}

static inline bool member_has_address(const struct membership *membership, const char *address)
{
    return strcmp(membership->config.peer_address, address) == 0;
}

/* startup.c */

/* Checks the configuration against the map file, and brings the file up to date. */
bool startup_prepare(struct membership *membership, struct error *error);

/* This node as its configuration describes it. */
struct map_node startup_describe(const struct membership *membership);

/* A map_new_cluster() with this node's settings. */
struct map *startup_found(struct membership *membership);

/* How many addresses --join has, and one of them. */
size_t startup_join_count(const struct membership_config *config);
void startup_join_address(const struct membership_config *config, size_t position,
                          char address[LINK_ADDRESS_BYTES]);

/* Whether it was told to join nobody, or itself first of all. */
bool startup_is_founder(const struct membership_config *config);

/* uplink.c */

void uplink_tick(struct membership *membership);

/* Follows the known map to its manager. */
void uplink_steer(struct membership *membership);
void uplink_report(struct membership *membership);
void uplink_close(struct membership *membership);

/* probe.c */

struct probe_result {
    const char *address;
    size_t tag;
    bool refused;
    const struct hello *hello;        /* NULL if another process did not answer */
    const struct node_answer *answer; /* likewise */
    const char *trouble;              /* why not */
};

/* Called once, after any newer map that the other node had has been learned. */
typedef void probe_done(struct membership *membership, const struct probe_result *result);

void probe_start(struct membership *membership, const char *address, bool succeeds, size_t tag,
                 probe_done *done);

/* These two concern the probes that have yet to call `done`. */
size_t probe_count(const struct membership *membership, probe_done *done);
void probe_cancel(struct membership *membership, probe_done *done);

void probe_tick(struct membership *membership);
void probe_close_all(struct membership *membership);

/* reception.c */

void reception_tick(struct membership *membership);

/* Sends the known map, which follows `previous`, to all who report here. */
void reception_push(struct membership *membership, const struct map *previous);
void reception_reply(struct caller *caller, const struct admin_reply *reply);
void reception_close_all(struct membership *membership);

/* office.c */

void office_init(struct membership *membership);
void office_tick(struct membership *membership);

/* Takes office if that is due, and puts the manager's next map to the store. Returns whether it
 * did either. */
bool office_work(struct membership *membership);

/* Becomes the manager, starting from `map`. Fails if the manager will not have this node. */
bool office_take(struct membership *membership, const struct map *map, bool new_term);

/* Stops being the manager, and gives up the store's lead. */
void office_leave(struct membership *membership);

/* Gives its own manager a heartbeat. Returns whether it was taken. */
bool office_report(struct membership *membership);

/* Fills in why the map store cannot be used, if it cannot. */
void office_explain_store(const struct membership *membership, struct error *trouble);

/* Whether this is a new node that replaces the known map's manager, at its address. */
bool office_is_inherited(const struct membership *membership);

/* Whether the map is the one that its manager is waiting to hear of from the store. */
bool office_has_proposed(const struct membership *membership, const struct map *map);

static inline bool office_is_elective(const struct office *office)
{
    return office->store->seek != NULL;
}

/* succession.c */

/* Tries, now and then, to succeed a manager that is known to be gone. */
void succession_attempt(struct membership *membership);

/* An operator's order to forget nodes, while no manager answers. It is replied to, now or later. */
void succession_order(struct membership *membership, struct caller *caller,
                      const struct admin_request *request);

/* Ends the survey under way, if any, with no reply. */
void succession_cancel(struct membership *membership);

#endif
