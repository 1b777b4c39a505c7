#include "server/monitor/status_query.h"

#include "base/memory.h"
#include "net/doorbell.h"
#include "peer/call.h"

struct status_query {
    const struct service *service;
    status_query_answer *answer;
    void *context;
    struct transport *transport;
    struct event deadline;

    struct admin_reply own; /* to make do with */
    struct admin_call call;
    struct admin_reply managers;
    struct error error;
};

static void finish(struct status_query *query)
{
    struct admin_reply *managers = &query->managers;

    if (managers->from_manager && managers->outcome == ADMIN_DONE &&
        managers->map->cluster_id == query->own.map->cluster_id)
        admin_reply_follow(&query->own, managers);
    admin_call_hang_up(&query->call);
    event_del(&query->deadline);
    query->answer(query->context, &query->own);
    admin_reply_free(&query->own);
    admin_reply_free(&query->managers);
}

static void on_call_ended(struct admin_call *call)
{
    finish(CONTAINER_OF(call, struct status_query, call));
}

/* What the node itself knows may have changed during the wait. */
static void on_deadline(evutil_socket_t fd, short what, void *context)
{
    struct status_query *query = context;

    (void)fd;
    (void)what;
    admin_reply_free(&query->own);
    node_get_status(query->service->node, &query->own);
    finish(query);
}

/* A lone node has no manager to keep its report. */
static void report_alone(struct node *node, struct admin_reply *reply)
{
    struct node_stats stats;

    node_get_stats(node, &stats);
    reply->from_manager = true;
    reply->node_count = 1;
    reply->nodes = memory_zeroed(1, sizeof *reply->nodes);
    *reply->nodes = (struct admin_node){
        .number = reply->map->nodes[0].number,
        .condition = stats.ranges_loading + stats.ranges_failed > 0 ? NODE_FAILING : NODE_UP,
        .used_bytes = stats.volume.log_bytes,
        .items = stats.local_items,
    };
}

void status_query_start(struct status_query *query)
{
    const struct service *service = query->service;

    if (query->call.link != NULL)
        return;
    node_get_status(service->node, &query->own);
    if (service->config->peer_listen == NULL)
        report_alone(service->node, &query->own);
    if (query->own.outcome != ADMIN_REDIRECT) {
        finish(query);
        return;
    }
    admin_call_start(&query->call, transport_network(query->transport), query->own.text.text);
    timer_arm(&query->deadline, STATUS_QUERY_TIMEOUT_MS);
}

struct status_query *status_query_open(struct event_base *base, const struct service *service,
                                       status_query_answer *answer, void *context,
                                       struct error *error)
{
    static const struct admin_request request = {.verb = ADMIN_STATUS};
    struct transport *transport = transport_open(base, service->secret, NULL, error);

    if (transport == NULL)
        return NULL;

    struct status_query *query = memory_zeroed(1, sizeof *query);
    query->service = service;
    query->answer = answer;
    query->context = context;
    query->transport = transport;
    query->call = (struct admin_call){.request = &request,
                                      .reply = &query->managers,
                                      .error = &query->error,
                                      .ended = on_call_ended};
    evtimer_assign(&query->deadline, base, on_deadline, query);
    return query;
}

void status_query_free(struct status_query *query)
{
    if (query == NULL)
        return;
    if (query->call.link != NULL)
        finish(query);
    transport_free(query->transport);
    free(query);
}
