#include "node/port.h"

#include "node/state.h"

void port_open(struct port *port, struct node *node, void (*wake)(void *context), void *context)
{
    port->node = node;
    port->node_id = node->site.id;
    port->process_id = node->site.process_id;
    mailbox_init(&port->mailbox, wake, context);

    pthread_mutex_lock(&node->mutex);
    reclaim_add_reader(&node->reclaim, &port->reader);
    list_append(&node->ports, &port->entry);
    pthread_mutex_unlock(&node->mutex);
}

void port_close(struct port *port, void (*abandon)(void *context, struct list *finished),
                void *context)
{
    struct list finished;

    list_init(&finished);
    pthread_mutex_lock(&port->node->mutex);
    list_remove(&port->mailbox.entry);
    list_append_all(&finished, &port->mailbox.staged);
    mailbox_collect(&port->mailbox, &finished);
    abandon(context, &finished);
    list_remove(&port->entry);
    reclaim_remove_reader(&port->reader);
    pthread_mutex_unlock(&port->node->mutex);
    mailbox_destroy(&port->mailbox);
}

const struct view *port_enter(struct port *port)
{
    atomic_store_explicit(&port->was_used, true, memory_order_relaxed);
    reclaim_enter(&port->node->reclaim, &port->reader);
    return atomic_load(&port->node->view);
}

void port_leave(struct port *port)
{
    reclaim_leave(&port->reader);
}

void port_submit(struct port *port, struct list *ops)
{
    struct node *node = port->node;

    turn_lock(node);
    list_append_all(&node->kv.queues.submitted, ops);
    port->mailbox.attended = true;
    turn_run(node);
    port->mailbox.attended = false;
    pthread_mutex_unlock(&node->mutex);
}

uint64_t port_moving_until_ms(const struct port *port)
{
    return atomic_load_explicit(&port->node->site.moving_until_ms, memory_order_relaxed);
}

void port_offer_map(struct port *port, const struct map *map)
{
    node_begin_turn(port->node);
    membership_offer(port->node->membership, map);
    node_end_turn(port->node);
}
