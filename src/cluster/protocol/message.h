/* The frames of a LINK_MEMBERSHIP link. After the greeting, the dialer does one of three things:
 *
 *     a node, to its manager   INTRODUCTION, then a HEARTBEAT each HEARTBEAT_MS; each of those is
 *                              answered with an ANSWER
 *     a node, to any other     a PROBE, answered with an ANSWER; if it asks for OBSERVATIONS, those
 *                              come first. Only a failure detector sends more than one.
 *     a subcommand             a REQUEST, answered with a REPLY (admin.h)
 *
 * Whichever end learns that the other has an older map sends a MAP. That is also how a node finds
 * the manager: the map has its address. */
#pragma once

#include "cluster/expiry_clock.h"
#include "cluster/map/map.h"
#include "cluster/protocol/hello.h"
#include "cluster/protocol/report.h"

enum {
    FRAME_INTRODUCTION = FRAME_FIRST_OF_PURPOSE,
    FRAME_HEARTBEAT,
    FRAME_PROBE,
    FRAME_ANSWER,
    FRAME_MAP,
    FRAME_ADMIN_REQUEST,
    FRAME_ADMIN_REPLY,
    FRAME_OBSERVATIONS,
    FRAME_VOTER_QUESTION, /* see voters.h */
    FRAME_VOTER_REPORT,
};

enum { FRAME_OBSERVATIONS_MAX_BYTES = 16 * REPORT_RANGES_MAX };

/* What a node is able to follow. */
enum release {
    RELEASE_FIRST,           /* 0.1, which sends none */
    RELEASE_FAILURE_TIMEOUT, /* it reads maps of format 2, and knows ADMIN_SET */
    RELEASE_CURRENT = RELEASE_FAILURE_TIMEOUT,
};

struct introduction {
    struct map_node node; /* its number is MAP_NO_NODE unless a map has named it */
    uint64_t process_id;
    uint64_t known_epoch; /* of the newest map that it has, which a MAP may be a change to */
    uint32_t value_max_bytes;
    uint8_t release; /* enum release, or a later one */
};

struct heartbeat {
    uint64_t epoch; /* of the map that it has adopted, which the report is about */
    bool leaving;
    struct report report;
    struct clock_reading clock;
};

/* Names the map store that a node's options give it. The frames that come all the time,
 * those of heartbeats and of the failure detector, leave it out. */
enum {
    STORE_ID_UNKNOWN, /* release 0.1 does not say */
    STORE_ID_FILE,
    STORE_ID_ETCD,
    STORE_ID_FIRST_OF_VOTERS, /* from here on, each stands for one list of voters */
};

struct probe_question {
    uint64_t store_id;
    uint64_t known_epoch;
    bool wants_promise;      /* the asker means to replace the manager: see failover.h */
    bool wants_observations; /* an older release ignores this, and sends none */
};

struct node_answer {
    uint64_t store_id;
    uint64_t known_epoch;
    uint64_t unix_ms; /* by its wall clock */
    struct clock_reading clock;
    uint8_t eviction;        /* enum eviction_policy, if it manages */
    bool manages;            /* the sender is the manager, and took the heartbeat */
    bool hears_manager;      /* or is the manager itself */
    bool promised_elsewhere; /* to another successor */
    bool was_never_managed;  /* since it started */
};

void message_send_introduction(struct link *link, const struct introduction *introduction);
void message_send_heartbeat(struct link *link, const struct heartbeat *heartbeat);
void message_send_probe(struct link *link, const struct probe_question *question);
void message_send_answer(struct link *link, const struct node_answer *answer);
void message_send_observations(struct link *link, const struct report *report);
void message_send_map(struct link *link, const struct map *map);

/* These return false on a malformed body. They ignore bytes at its end, which leaves room to add
 * fields without a new protocol version. */
bool message_decode_introduction(struct decoder *body, struct introduction *introduction);
bool message_decode_heartbeat(struct decoder *body, struct heartbeat *heartbeat);
bool message_decode_probe(struct decoder *body, struct probe_question *question);
bool message_decode_answer(struct decoder *body, struct node_answer *answer);
