/* The manager's table of nodes: for each, its entry for the next map, and what it has reported. */
#pragma once

#include "base/log.h"
#include "cluster/protocol/message.h"
#include "cluster/timing.h"

enum { TOMBSTONE_MS = 60 * 60 * 1000 };

/* A node's last report of one range. */
struct range_report {
    struct report_range range;
    uint64_t first_ms; /* when this copy was first reported, and how far it was then */
    uint64_t first_bytes;
};

/* One node's report that it cannot reach another. */
struct complaint {
    uint16_t number;
    bool standing;  /* its last heartbeat repeated it */
    bool confirmed; /* it has lasted while both were alive, so their link is broken */
    uint64_t first_ms;
    uint64_t last_ms;
};

/* A node that has crashed need not be waited for. When its link closes, its port is probed. */
enum suspicion {
    SUSPICION_NONE,
    SUSPICION_HUNG_UP, /* a probe is due */
    SUSPICION_PROBED,
    SUSPICION_REFUSING, /* its port refuses connections */
    SUSPICION_DEPOSED,  /* it was the manager, and this one has taken over because it was lost */
};

struct node_entry {
    struct map_node node;
    uint64_t process_id; /* 0 until this manager hears it */
    uint8_t release;     /* enum release; RELEASE_FIRST until then */
    bool connected;
    bool leaving;         /* its process is stopping */
    bool forgotten;       /* by `fawnd forget`; the entry goes once no range names it */
    uint16_t replacement; /* if it was replaced, by whom */

    enum suspicion suspicion; /* until it is heard again */
    uint64_t lost_ms;         /* when it was found to be refusing, or was lost as the manager */
    uint64_t heard_ms;
    uint64_t steady_ms; /* since when it has been heard with no long gap */
    uint64_t epoch;     /* of the map that it has adopted */
    uint64_t used_bytes;
    uint64_t items;
    struct room_report room;
    uint64_t largest_bytes; /* the most capacity that this manager has seen it have */
    struct range_report *reported;
    size_t reported_count;
    struct complaint *complaints;
    size_t complaint_count;

    /* The last time that it was taken out of a chain or a copy, or was told to drain. */
    uint64_t dropped_epoch;
    uint64_t dropped_ms;
    uint64_t unblocked_ms;  /* when nothing last kept it from joining the chains that target it */
    uint64_t rejoins_at_ms; /* after it left a chain for want of room */
    uint64_t resting_until_ms; /* until then, placement gives its ranges to others */
    unsigned broken_links;
    enum eviction_policy eviction;
    bool drain_may_evict; /* the operator has agreed to that */

    /* Counted afresh in each pass. */
    struct {
        bool blocked;          /* from joining a chain, by its disk, its room or a broken link */
        bool involved;         /* in some range, as a member, joiner or target */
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
    uint32_t timeout_ms;     /* the failure timeout of the manager's map */
    uint64_t grace_until_ms; /* nobody is suspected before then */
    uint64_t last_lost_ms;   /* the latest `lost_ms` of any entry */
    bool trusts_refusals;    /* not if the manager may be the one that is cut off */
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

/* The table starts zeroed but for `log` and `now_ms`. */
void node_table_load(struct node_table *table, const struct map *map);
void node_table_free(struct node_table *table);

/* Takes a node whose number is free. */
struct node_entry *node_table_add(struct node_table *table, const struct map_node *node);

/* Both return NULL if there is none. */
struct node_entry *node_table_find(const struct node_table *table, uint64_t id);
struct node_entry *node_table_at(const struct node_table *table, uint16_t number);

/* The entry with that number if that process is the one admitted to it, or NULL. */
struct node_entry *node_table_process(const struct node_table *table, uint16_t number,
                                      uint64_t process_id);

/* Decides on a process that has been asking since `asked_ms`. Sets `*admitted` if it is granted. */
enum admission node_table_admit(struct node_table *table, const struct introduction *introduction,
                                uint64_t asked_ms, struct node_entry **admitted,
                                struct error *error);

/* The error for a second process with the id of the node that runs at `address`. */
void node_table_explain_twin(struct error *error, uint64_t id, const char *address);

/* Frees the entry at that position, and moves the later ones down. */
void node_table_remove(struct node_table *table, size_t position);

/* Records a heartbeat, but for its complaints. Returns whether it calls for a pass. */
bool node_table_hear(struct node_table *table, struct node_entry *entry,
                     const struct heartbeat *heartbeat);

/* Records the report's unreachable nodes as complaints. */
void node_table_hear_complaints(const struct node_table *table, struct node_entry *entry,
                                const struct report *report);

/* Confirms complaints that have stood for long enough, and counts `broken_links`. */
void node_table_judge_links(struct node_table *table);

static inline bool node_table_is_in_grace(const struct node_table *table)
{
    return table->now_ms < table->grace_until_ms;
}

/* Fresh: heard within timing_fresh_ms(). Silent: not heard for the failure timeout, and the grace
 * period is over.
 */
bool node_table_is_fresh(const struct node_table *table, const struct node_entry *entry);
bool node_table_is_silent(const struct node_table *table, const struct node_entry *entry);

/* Whether it is taken to have crashed. Such a node counts as silent at once. That is no proof: its
 * chains still wait for its leases. */
bool node_table_is_lost(const struct node_table *table, const struct node_entry *entry);

/* Fresh, still connected, and neither leaving nor forgotten. */
bool node_table_is_live(const struct node_table *table, const struct node_entry *entry);

/* Whether it was replaced and is no longer waited for. Its address may only have been reused, as
 * pods' are, so one with a data directory has TOMBSTONE_MS to come back at another. */
bool node_table_is_replaced_for_good(const struct node_table *table,
                                     const struct node_entry *entry);

/* The node's complaint about another, or NULL. A confirmed one is kept a while after it ends. */
const struct complaint *node_entry_complaint(const struct node_entry *entry,
                                             const struct node_entry *about);

/* Its report of that status for any part of the span, at any version of the chain; or NULL. */
const struct range_report *node_entry_status(const struct node_entry *entry, struct span span,
                                             enum range_status kind);

/* Whether it reports that status for exactly this span and version. */
bool node_entry_reports(const struct node_entry *entry, const struct map_range *range,
                        enum range_status kind);
