/* A front's way into its process's node. */
#pragma once

#include "kv/op.h"
#include "kv/view.h"
#include "node/node.h"

struct port {
    struct reclaim_reader reader;
    atomic_bool was_used; /* since the node last looked */
    struct node *node;
    struct list entry; /* among the node's ports */
    struct mailbox mailbox;
    uint64_t node_id;
    uint64_t process_id;
};

/* `wake` is called when ops are ready, and when the node has adopted a map. */
void port_open(struct port *port, struct node *node, void (*wake)(void *context), void *context);

/* Calls `abandon`, with the node's lock held and the finished ops in `finished`. It must clear the
 * mailbox of every other op that the node has, which the node will then free. */
void port_close(struct port *port, void (*abandon)(void *context, struct list *finished),
                void *context);

/* The view stays valid until port_leave(). These take no lock, and do not nest. */
const struct view *port_enter(struct port *port);
void port_leave(struct port *port);

/* Takes the ops, and runs a turn of the node. Each comes back through the mailbox. */
void port_submit(struct port *port, struct list *ops);

/* See op_is_overdue(). Takes no lock. */
uint64_t port_moving_until_ms(const struct port *port);

/* Passes on a map that another node sent. */
void port_offer_map(struct port *port, const struct map *map);
