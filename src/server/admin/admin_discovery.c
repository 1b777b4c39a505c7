/* `config get cluster`: ElastiCache's way for a client to learn of every node that it may use. */
#include "net/address.h"
#include "server/admin/admin_private.h"

static bool is_wildcard(const struct endpoint *endpoint)
{
    struct address_list list;

    return endpoint->host[0] == '\0' ||
           (endpoint_resolve_number(endpoint, &list) && address_is_wildcard(&list.entries[0]));
}

/* Appends "host|ip|port". A client that finds no number looks the name up itself. */
static void append_endpoint(struct buffer *nodes, const struct endpoint *endpoint)
{
    struct address_list list;
    bool is_number = endpoint_resolve_number(endpoint, &list);

    buffer_printf(nodes, "%s%s|%s|%u", buffer_length(nodes) > 0 ? " " : "", endpoint->host,
                  is_number ? endpoint->host : "", endpoint->port);
}

/* The address that the client has reached, unless that is a unix socket or a wildcard. */
static bool find_local_endpoint(int fd, struct endpoint *endpoint)
{
    union address address = {0};
    socklen_t length = sizeof address;
    struct error error;

    return getsockname(fd, &address.any, &length) == 0 && address.any.sa_family != AF_UNIX &&
           endpoint_parse(address_format(&address).text, endpoint, &error) &&
           !is_wildcard(endpoint);
}

/* A member that listens on every interface has already put its peer host in the map. */
static bool find_client_endpoint(const struct map_node *node, struct endpoint *endpoint)
{
    struct error error;

    return node->role != ROLE_BACK && !node->down &&
           endpoint_parse(node->client_address, endpoint, &error) && !is_wildcard(endpoint);
}

static void list_nodes(const struct admin_task *task, const struct map *map, struct buffer *nodes)
{
    struct endpoint endpoint;

    if (task->admin->config->peer_listen == NULL &&
        find_local_endpoint(task->caller.fd, &endpoint)) {
        append_endpoint(nodes, &endpoint);
        return;
    }
    for (size_t i = 0; i < map->node_count; i++) {
        if (find_client_endpoint(&map->nodes[i], &endpoint))
            append_endpoint(nodes, &endpoint);
    }
}

enum admin_step admin_discovery(struct admin_task *task)
{
    if (!admin_take(task, "get") || !admin_take(task, "cluster") || admin_arguments_left(task) > 0)
        return admin_answer(task, ANSWER_UNKNOWN);

    const struct map *map = node_get_map(task->admin->node);
    if (map == NULL)
        return admin_answer_line(task, "SERVER_ERROR this node has not joined yet");
    list_nodes(task, map, &task->scratch);
    format_cluster_config(task->output, map->epoch, buffer_slice(&task->scratch));
    map_release(map);
    return ADMIN_FINISHED;
}
