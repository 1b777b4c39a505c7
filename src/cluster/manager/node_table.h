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

struct range_report {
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

struct node_entry {
    struct map_node node;
    uint64_t process_id; /* 0 until this manager hears it */
    bool connected;
    bool leaving;
    bool forgotten;
    uint16_t replacement; /* if it was replaced, by whom */

    uint64_t heard_ms;
    uint64_t steady_ms; /* since when it has been heard with no long gap */
    uint64_t epoch;     /* that it has adopted */
    uint64_t used_bytes;
    uint64_t items;
    struct room_report room;
    uint64_t largest_bytes; /* the most capacity that this manager has seen it have */
    struct range_report *reported;
    size_t reported_count;
    struct complaint *complaints;
    size_t complaint_count;

    /* The last time that it lost a part in a range, or was told to drain. */
    uint64_t dropped_epoch;
    uint64_t dropped_ms;
    uint64_t unblocked_ms;  /* when it last could have taken every part that it is meant for */
    uint64_t rejoins_at_ms; /* after it left a chain for want of room */
    uint64_t resting_until_ms;
    unsigned broken_links;
    enum eviction_policy eviction;
    bool drain_may_evict; /* the operator has agreed to that */

    /* Counted afresh for each plan. */
    struct {
        bool blocked;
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

struct node_table {
    struct log *log;
    uint64_t now_ms;
    uint64_t grace_until_ms; /* nobody is suspected before then */
    uint16_t next_number;
    size_t count;
    struct node_entry *entries[MAP_NODES_MAX]; /* the first `count`, in order of number */
    struct node_entry *by_number[MAP_NODES_MAX];
};

enum admission {
    ADMISSION_GRANTED,
    ADMISSION_PENDING, /* another process has its id or address, and may or may not be alive */
    ADMISSION_REFUSED,
};

/* The roster starts zeroed but for `log` and `now_ms`. */
void node_table_load(struct node_table *table, const struct map *map);
void node_table_free(struct node_table *table);

/* Takes a node whose number is free. */
struct node_entry *node_table_add(struct node_table *table, const struct map_node *node);

/* Both return NULL if there is none. */
struct node_entry *node_table_find(const struct node_table *table, uint64_t id);
struct node_entry *node_table_at(const struct node_table *table, uint16_t number);

/* The peer that this very process is, or NULL. `number` is where to look. */
struct node_entry *node_table_process(const struct node_table *table, uint16_t number,
                                      uint64_t process_id);

/* Lets in a process that has been asking since `asked_ms`, and sets `*admitted`. */
enum admission node_table_admit(struct node_table *table, const struct introduction *introduction,
                                uint64_t asked_ms, struct node_entry **admitted,
                                struct error *error);

void node_table_explain_twin(struct error *error, uint64_t id, const char *address);

/* Frees the peers for which `is_gone` holds. */
void node_table_sweep(struct node_table *table,
                      bool (*is_gone)(void *context, struct node_entry *entry), void *context);

/* Returns whether the heartbeat holds anything to act on. */
bool node_table_hear(struct node_table *table, struct node_entry *entry,
                     const struct heartbeat *heartbeat);

/* The part of that which takes the report's unreachable nodes. */
void node_table_hear_complaints(const struct node_table *table, struct node_entry *entry,
                                const struct report *report);

/* Confirms complaints that have stood for long enough, and counts `broken_links`. */
void node_table_judge_links(struct node_table *table);

bool node_table_is_fresh(const struct node_table *table, const struct node_entry *entry);
bool node_table_is_silent(const struct node_table *table, const struct node_entry *entry);

/* Fresh, and not leaving. */
bool node_table_is_live(const struct node_table *table, const struct node_entry *entry);

/* Whether it was replaced and is no longer waited for. Its address may only have been reused, as
 * pods' are, so one with a data directory has TOMBSTONE_MS to come back at another. */
bool node_table_is_replaced_for_good(const struct node_table *table,
                                     const struct node_entry *entry);

bool node_entry_has_address(const struct node_entry *entry, const struct map_node *node);

/* The peer's complaint about another, or NULL. A confirmed one lingers after it is withdrawn. */
const struct complaint *node_entry_link(const struct node_entry *entry,
                                        const struct node_entry *about);

/* Its news of that kind about any part of the span, of any version; or NULL. */
const struct range_report *node_entry_status(const struct node_entry *entry, struct span span,
                                             enum range_status kind);

/* Whether it has that news about the range as it is now. */
bool node_entry_reports(const struct node_entry *entry, const struct map_range *range,
                        enum range_status kind);

#endif
