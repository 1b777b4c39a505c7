#include "node/greeting.h"

#include "base/memory.h"
#include "node/peer.h"
#include "node/state.h"

struct greeting {
    struct list entry;
    struct node *node;
    struct link *link;
};

static void forget(struct greeting *greeting)
{
    list_remove(&greeting->entry);
    free(greeting);
}

static bool is_welcome(const struct node *node, const struct hello *from, struct error *error)
{
    if (from->purpose == LINK_MEMBERSHIP)
        return true;
    if (node->site.map == NULL)
        return error_set(error, "this node has not joined a cluster yet");
    if (from->cluster_id != node->site.map->cluster_id || from->node_id == node->site.id ||
        from->purpose > LINK_REQUESTS)
        return error_set(error, "the caller is not another node of this cluster");
    return true;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct node *node = ((struct greeting *)link->owner)->node;
    struct hello own = membership_hello(node->membership, LINK_MEMBERSHIP);
    struct hello from;
    struct error error;

    forget(link->owner);
    if (!hello_receive(FRAME_HELLO, type, body, own.cluster_id, &from, &error) ||
        !is_welcome(node, &from, &error)) {
        log_info(node->site.env.log, "refused %s: %s", link->remote, error.text);
        hello_refuse(link, error.text);
        return true;
    }
    own.purpose = from.purpose;
    hello_send(link, FRAME_WELCOME, &own);
    if (from.purpose == LINK_MEMBERSHIP) {
        membership_accept(node->membership, link, &from);
    } else if (from.purpose == LINK_REQUESTS) {
        link->frame_max_bytes = message_max_bytes(node->site.map->value_max_bytes);
        link_hand_off(link);
    } else {
        peers_accept(node, link, &from);
    }
    return true;
}

static void on_closed(struct link *link, const char *reason)
{
    struct greeting *greeting = link->owner;

    log_info(greeting->node->site.env.log, "dropped %s from the peer port: %s", link->remote,
             reason);
    forget(greeting);
}

void node_accept(struct node *node, struct link *link)
{
    static const struct link_handler handler = {.frame = on_frame, .closed = on_closed};
    struct greeting *greeting = memory_zeroed(1, sizeof *greeting);

    greeting->node = node;
    greeting->link = link;
    list_append(&node->greetings, &greeting->entry);
    link->handler = &handler;
    link->owner = greeting;
}

void greeting_close_all(struct node *node)
{
    LIST_EACH(at, &node->greetings) {
        struct greeting *greeting = CONTAINER_OF(at, struct greeting, entry);
        link_close(greeting->link);
        forget(greeting);
    }
}
