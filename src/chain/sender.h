/* Sends a replica's records to one node: its successor, a head that pulls, or a joiner. Older
 * records are read from the log, and newer ones come from the outbox. */
#pragma once

#include "chain/message.h"
#include "store/store.h"

enum sender_state {
    SENDER_CLOSED,
    SENDER_OPEN,
    SENDER_BROKEN, /* it met damage in the log, and cannot go on without leaving records out */
};

struct sender {
    enum sender_state state;
    uint16_t to;
    uint64_t incarnation;
    uint64_t sent; /* version */
    uint64_t sent_bytes;
    struct store_cursor *cursor;  /* NULL once it has sent `cursor_end` */
    uint64_t cursor_end;          /* the last version that it sends from the log */
    struct records_header header; /* as last sent */
    struct ack ack;               /* as last received */
    bool is_acked;
};

/* Will send node `to` the versions above `after`: up to `end` from the log. */
void sender_open(struct replica *replica, struct sender *sender, uint16_t to, uint64_t incarnation,
                 uint64_t after, uint64_t end);
void sender_close(struct sender *sender);

/* Closes the replica's own sender, and empties its outbox. */
void sender_stop(struct replica *replica);

/* Sends what is due on the replica's own sender. */
void sender_advance(struct replica *replica, const struct records_header *header);

/* Sends one frame from the log, if the receiver has room for some of `window_bytes` beside what it
 * has yet to apply. Returns whether it has now been sent all that the log has for it. */
bool sender_send_log(struct replica *replica, struct sender *sender,
                     const struct records_header *header, uint64_t window_bytes);

/* Sends the header on its own, if it has changed. */
void sender_send_header(struct replica *replica, struct sender *sender,
                        const struct records_header *header);

void sender_receive_ack(struct sender *sender, const struct message *message);
