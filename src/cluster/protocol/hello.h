/* How every link between nodes begins. The dialer sends HELLO, and nothing more until it has the
 * WELCOME; or it gets a REFUSAL, which says why in words. */
#pragma once

#include "base/error.h"
#include "base/link.h"

enum { PEER_PROTOCOL_VERSION = 1 };

/* Frame types below FRAME_FIRST_OF_PURPOSE mean the same on every link. */
enum {
    FRAME_HELLO = 1,
    FRAME_WELCOME,
    FRAME_REFUSAL,
    FRAME_FIRST_OF_PURPOSE = 16,
};

enum link_purpose {
    LINK_MEMBERSHIP, /* to the manager, or on the way to it: joins, reports, maps, subcommands */
    LINK_HEARTBEAT,  /* between nodes that share a chain */
    LINK_CHAIN,      /* records and acknowledgements */
    LINK_REQUESTS,   /* from a front */
};

/* The body of both HELLO and WELCOME. */
struct hello {
    uint8_t purpose;     /* enum link_purpose */
    uint64_t cluster_id; /* 0 from a subcommand, or a node that has not joined yet */
    uint64_t node_id;
    uint64_t process_id; /* random for each start */
};

/* `type` is FRAME_HELLO or FRAME_WELCOME. */
void hello_send(struct link *link, uint8_t type, const struct hello *hello);

/* For a dialer's `closed` handler: the reason, or better words if what answered the HELLO shows
 * that it was no peer port. */
const char *hello_explain_close(const struct link *link, const char *reason);

/* Sends a REFUSAL and closes the link. */
void hello_refuse(struct link *link, const char *reason);

/* Makes an error of the words of a REFUSAL. Returns false. */
bool hello_read_refusal(const struct decoder *body, struct error *error);

/* Reads a link's first frame, which should be of type `expected`. Fails on a REFUSAL, on another
 * protocol version, and on another cluster if both ends have one. */
bool hello_receive(uint8_t expected, uint8_t type, struct decoder *body, uint64_t cluster_id,
                   struct hello *hello, struct error *error);
