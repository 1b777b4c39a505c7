/* The frames of a LINK_MEMBERSHIP link. After the greeting, the dialer does one of three things:
 *
 *     a node, to its manager   INTRODUCTION, then a HEARTBEAT each HEARTBEAT_MS; each of those is
 *                              answered with a STANDING
 *     a node, to any other     a PROBE, answered with a STANDING; if it asks for FINDINGS, those
 *                              come first. Only a failure detector sends more than one.
 *     a subcommand             a REQUEST, answered with a REPLY (admin.h)
 *
 * Whichever end learns that the other has an older map sends a MAP. That is also how a node finds
 * the manager: the map has its address. */
#ifndef FAWND_CLUSTER_PROTOCOL_MESSAGE_H
#define FAWND_CLUSTER_PROTOCOL_MESSAGE_H

#include "cluster/expiry_clock.h"
#include "cluster/map/map.h"
#include "cluster/protocol/hello.h"
#include "cluster/protocol/report.h"

enum {
    FRAME_INTRODUCTION = FRAME_FIRST_OF_PURPOSE,
    FRAME_HEARTBEAT,
    FRAME_PROBE,
    FRAME_STANDING,
    FRAME_MAP,
    FRAME_ADMIN_REQUEST,
    FRAME_ADMIN_REPLY,
    FRAME_FINDINGS,
};

enum { FRAME_FINDINGS_MAX_BYTES = 16 * REPORT_RANGES_MAX };

struct introduction {
    struct map_node node; /* its number is MAP_NO_NODE unless a map has named it */
    uint64_t process_id;
    uint64_t known_epoch; /* of the newest map that it has, which a MAP may be a change to */
    uint32_t value_max_bytes;
};

struct heartbeat {
    uint64_t epoch; /* of the map that it has adopted, which the report is about */
    bool leaving;
    struct report report;
    struct clock_reading clock;
};

struct probe_question {
    uint64_t known_epoch;
    bool succeeds; /* the asker means to succeed the manager, and wants a promise (succession.c) */
    bool wants_findings; /* an older release ignores this, and sends none */
};

struct standing {
    uint64_t known_epoch;
    uint64_t unix_ms; /* by its wall clock */
    struct clock_reading clock;
    uint8_t eviction;        /* enum eviction_policy, if it manages */
    bool manages;            /* the sender is the manager, and took the heartbeat */
    bool hears_manager;      /* or is the manager itself */
    bool promised_elsewhere; /* to another successor */
};

void message_send_introduction(struct link *link, const struct introduction *introduction);
void message_send_heartbeat(struct link *link, const struct heartbeat *heartbeat);
void message_send_probe(struct link *link, const struct probe_question *question);
void message_send_standing(struct link *link, const struct standing *standing);
void message_send_findings(struct link *link, const struct report *report);
void message_send_map(struct link *link, const struct map *map);

/* These return false on a malformed body. They ignore bytes at its end, which leaves room to add
 * fields without a new protocol version. */
bool message_decode_introduction(struct decoder *body, struct introduction *introduction);
bool message_decode_heartbeat(struct decoder *body, struct heartbeat *heartbeat);
bool message_decode_probe(struct decoder *body, struct probe_question *question);
bool message_decode_standing(struct decoder *body, struct standing *standing);

static inline uint8_t flag_if(bool condition, uint8_t flag)
{
    return condition ? flag : 0;
}

/* A string travels as a 16-bit length and its bytes. One that does not fit fails the decoder. */
void encode_text(struct buffer *buffer, const char *text);
void decode_text(struct decoder *decoder, char *text, size_t room_bytes);

#endif
