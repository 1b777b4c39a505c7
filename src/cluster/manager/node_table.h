/* What the manager knows of each node: what the map should say, and what it has heard lately. */
#ifndef FAWND_CLUSTER_MANAGER_NODE_TABLE_H
#define FAWND_CLUSTER_MANAGER_NODE_TABLE_H

#include "base/log.h"
#include "cluster/protocol/message.h"
#include "cluster/timing.h"

enum {
    FRESH_MS = 3 * HEARTBEAT_MS, /* heard this recently, a node is taken to be alive */
    TOMBSTONE_MS = 60 * 60 * 1000,
};

struct news {
    struct report_range range;
    uint64_t first_ms; /* when this copy was first reported, and how far it was then */
    uint64_t first_bytes;
};

/* One node's word that it cannot reach another. */
struct complaint {
    uint16_t number;
    bool standing;  /* in its last report */
    bool confirmed; /* it has stood while both were alive: the link between them is broken */
    uint64_t first_ms;
    uint64_t last_ms;
};

struct peer {
    struct map_node node;
    uint64_t process_id; /* 0 until this manager hears it */
    bool connected;
    bool leaving;
    bool forgotten;
    uint16_t heir; /* if it was replaced, by whom */

    uint64_t heard_ms;
    uint64_t steady_ms; /* since when it has been heard with no long gap */
    uint64_t epoch;     /* that it has adopted */
    uint64_t used_bytes;
    uint64_t items;
    struct room_report room;
    uint64_t largest_bytes; /* the most capacity that this manager has seen it have */
    struct news *news;
    size_t news_count;
    struct complaint *complaints;
    size_t complaint_count;

    /* The last time that it lost a part in a range, or was told to drain. */
    uint64_t dropped_epoch;
    uint64_t dropped_ms;
    uint64_t unhindered_ms; /* when it last could have taken every part that it is meant for */
    uint64_t rejoins_at_ms; /* after it left a chain for want of room */
    uint64_t resting_until_ms;
    unsigned broken_links;
    enum eviction_policy eviction;
    bool drain_may_evict; /* the operator has agreed to that */

    /* Counted afresh for each plan. */
    struct {
        bool hindered;
        bool involved;
        uint32_t member_share; /* of the ring, as by span_share() */
        uint32_t joiner_share;
        uint32_t target_share;
        struct amount missing; /* the room that it lacks for the copies that it is meant for */
        unsigned copies;
        unsigned drops;
        const char *drop_reason;
    } tally;
};

struct roster {
    struct log *log;
    uint64_t now_ms;
    uint64_t excused_until_ms; /* nobody is suspected before then */
    uint16_t next_number;
    size_t count;
    struct peer *peers[MAP_NODES_MAX]; /* the first `count`, in order of number */
    struct peer *by_number[MAP_NODES_MAX];
};

enum admission {
    ADMISSION_GRANTED,
    ADMISSION_PENDING, /* another process has its id or address, and may or may not be alive */
    ADMISSION_REFUSED,
};

/* The roster starts zeroed but for `log` and `now_ms`. */
void roster_load(struct roster *roster, const struct map *map);
void roster_free(struct roster *roster);

/* Takes a node whose number is free. */
struct peer *roster_add(struct roster *roster, const struct map_node *node);

/* Both return NULL if there is none. */
struct peer *roster_find(const struct roster *roster, uint64_t id);
struct peer *roster_at(const struct roster *roster, uint16_t number);

/* The peer that this very process is, or NULL. `number` is where to look. */
struct peer *roster_process(const struct roster *roster, uint16_t number, uint64_t process_id);

/* Lets in a process that has been asking since `asked_ms`, and sets `*admitted`. */
enum admission roster_admit(struct roster *roster, const struct introduction *introduction,
                            uint64_t asked_ms, struct peer **admitted, struct error *error);

void roster_explain_twin(struct error *error, uint64_t id, const char *address);

/* Frees the peers for which `is_gone` holds. */
void roster_sweep(struct roster *roster, bool (*is_gone)(void *context, struct peer *peer),
                  void *context);

/* Returns whether the heartbeat holds anything to act on. */
bool roster_hear(struct roster *roster, struct peer *peer, const struct heartbeat *heartbeat);

/* The part of that which takes the report's unreachable nodes. */
void roster_hear_complaints(const struct roster *roster, struct peer *peer,
                            const struct report *report);

/* Confirms complaints that have stood for long enough, and counts `broken_links`. */
void roster_judge_links(struct roster *roster);

bool roster_is_fresh(const struct roster *roster, const struct peer *peer);
bool roster_is_silent(const struct roster *roster, const struct peer *peer);

/* Fresh, and not leaving. */
bool roster_is_live(const struct roster *roster, const struct peer *peer);

/* Whether it was replaced and is no longer waited for. Its address may only have been reused, as
 * pods' are, so one with a data directory has TOMBSTONE_MS to come back at another. */
bool roster_is_replaced_for_good(const struct roster *roster, const struct peer *peer);

bool peer_has_address(const struct peer *peer, const struct map_node *node);

/* The peer's complaint about another, or NULL. A confirmed one lingers after it is withdrawn. */
const struct complaint *peer_complaint(const struct peer *peer, const struct peer *about);

/* Its news of that kind about any part of the span, of any version; or NULL. */
const struct news *peer_news(const struct peer *peer, struct span span, enum range_news kind);

/* Whether it has that news about the range as it is now. */
bool peer_says(const struct peer *peer, const struct map_range *range, enum range_news kind);

#endif
