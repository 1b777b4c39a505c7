/* Connections between nodes, as streams of frames.
 *
 * A frame is a 32-bit length of its body, a 32-bit checksum of its type and body, a type byte and
 * the body. A link delivers frames in order until it closes. The sockets are the server's
 * business, or the simulator's: they provide the `struct network`.
 *
 * A network and its links have one owner (the node, or one front), and all calls and callbacks
 * are serialised with that owner's other work. No callback is made from inside a call. */
#pragma once

#include "base/codec.h"

enum {
    LINK_HEADER_BYTES = 9,
    LINK_GREETING_MAX_BYTES = 1024, /* the frame limit of a new link */
    LINK_ADDRESS_BYTES = 272,       /* "host:port" and its NUL */
    LINK_REPEAT_MS = 150,           /* see link_repeat() */
};

struct link;

struct link_handler {
    /* `body` is valid during the call. Returning false closes the link as malformed. */
    bool (*frame)(struct link *link, uint8_t type, struct decoder *body);
    /* The link broke or never connected, and is freed on return. */
    void (*closed)(struct link *link, const char *reason);
};

struct link {
    struct network *network;
    const struct link_handler *handler; /* the owner may change these three at any time */
    void *owner;
    size_t frame_max_bytes;
    const char *remote; /* the other end's address, for messages */
    bool
        is_dead_end; /* the owner of a dialled link sets it: try the name's other addresses first */

    struct buffer output; /* the owner appends whole frames, and bounds the length */
    struct buffer input;  /* the network appends, then calls link_receive() */
    bool was_refused;     /* set before `closed`: the other host refused or reset the connection */
    size_t frame_offset;  /* of the frame being built, within the contents of `output` */
    bool secret_differs;  /* the network made up a REFUSAL, since no cluster secret was shared */
    bool released;        /* closed or handed off: the owner hears no more of it */
};

struct network {
    /* Never fails at once: trouble arrives as `closed`. Frames may be sent right away. */
    struct link *(*dial)(struct network *network, const char *address);
    /* `output` has grown. The network sends it when the owner's turn ends. */
    void (*send)(struct link *link);
    /* Keeps a copy of `frame`, for link_repeat(). */
    void (*repeat)(struct link *link, struct slice frame, uint32_t for_ms);
    /* Sends what it can of `output` without waiting, then frees the link, with no callback. */
    void (*close)(struct link *link);
    /* Moves an accepted link, with its buffers, from the node to one of the process's fronts. */
    void (*hand_off)(struct link *link);
};

struct link *link_dial(struct network *network, const char *address,
                       const struct link_handler *handler, void *owner);
void link_close(struct link *link);
void link_hand_off(struct link *link);

/* Starts a frame and returns the buffer to encode its body into. link_end() sends it. */
struct buffer *link_begin(struct link *link, uint8_t type);
void link_end(struct link *link);

/* As link_begin(), with room for about `body_bytes` and the fields around them, so that a large
 * value does not make the buffer grow twice. */
struct buffer *link_begin_large(struct link *link, uint8_t type, size_t body_bytes);

/* For a frame handler that wants to keep a large body without copying it. If no other frame has
 * followed it yet, this returns the buffer that it lies in, to be freed. Otherwise an empty one. */
struct buffer link_take_frame(struct link *link);

/* How long a healthy node may be busy with values of up to `value_max_bytes`, and send no heartbeat
 * of its own. It is 0 where they are too small to matter. */
uint32_t link_busy_max_ms(size_t value_max_bytes);

/* Call right after link_end() of a heartbeat. Until the next such call, and for at most a second
 * and `extra_ms`, the network sends that frame again every LINK_REPEAT_MS, however busy the owner
 * is. The frame may leave before the owner's turn ends. */
void link_repeat(struct link *link, uint32_t extra_ms);

/* For a network: prepares a zeroed link. */
void link_init(struct link *link, struct network *network, const char *remote);

/* For a network: how much of the first frame in `input` is still to come. It is 0 if that is not
 * known yet, or the frame is too long to be accepted. */
size_t link_missing_bytes(const struct link *link);

/* For a network: hands each whole frame of `input` to the handler, until the link is released.
 * Returns NULL, or why the network must now break the link. */
const char *link_receive(struct link *link);
