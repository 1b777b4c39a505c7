#include "server/monitor/status_query.h"

#include "base/memory.h"
#include "net/doorbell.h"
#include "peer/call.h"

struct inquiry {
    const struct service *service;
    inquiry_answer *answer;
    void *context;
    struct transport *transport;
    struct event deadline;

    struct admin_reply own; /* to make do with */
    struct call call;
    struct admin_reply managers;
    struct error error;
};

static void finish(struct inquiry *inquiry)
{
    struct admin_reply *managers = &inquiry->managers;

    if (managers->from_manager && managers->outcome == ADMIN_DONE &&
        managers->map->cluster_id == inquiry->own.map->cluster_id)
        admin_reply_follow(&inquiry->own, managers);
    call_hang_up(&inquiry->call);
    event_del(&inquiry->deadline);
    inquiry->answer(inquiry->context, &inquiry->own);
    admin_reply_free(&inquiry->own);
    admin_reply_free(&inquiry->managers);
}

static void on_call_ended(struct call *call)
{
    finish(CONTAINER_OF(call, struct inquiry, call));
}

/* What the node itself knows may have changed during the wait. */
static void on_deadline(evutil_socket_t fd, short what, void *context)
{
    struct inquiry *inquiry = context;

    (void)fd;
    (void)what;
    admin_reply_free(&inquiry->own);
    node_get_status(inquiry->service->node, &inquiry->own);
    finish(inquiry);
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

void inquiry_start(struct inquiry *inquiry)
{
    const struct service *service = inquiry->service;

    if (inquiry->call.link != NULL)
        return;
    node_get_status(service->node, &inquiry->own);
    if (service->config->peer_listen == NULL)
        report_alone(service->node, &inquiry->own);
    if (inquiry->own.outcome != ADMIN_REDIRECT) {
        finish(inquiry);
        return;
    }
    call_start(&inquiry->call, transport_network(inquiry->transport), inquiry->own.text.text);
    timer_arm(&inquiry->deadline, INQUIRY_TIMEOUT_MS);
}

struct inquiry *inquiry_open(struct event_base *base, const struct service *service,
                             inquiry_answer *answer, void *context, struct error *error)
{
    static const struct admin_request request = {.verb = ADMIN_STATUS};
    struct transport *transport = transport_open(base, service->secret, NULL, error);

    if (transport == NULL)
        return NULL;

    struct inquiry *inquiry = memory_zeroed(1, sizeof *inquiry);
    inquiry->service = service;
    inquiry->answer = answer;
    inquiry->context = context;
    inquiry->transport = transport;
    inquiry->call = (struct call){.request = &request,
                                  .reply = &inquiry->managers,
                                  .error = &inquiry->error,
                                  .ended = on_call_ended};
    evtimer_assign(&inquiry->deadline, base, on_deadline, inquiry);
    return inquiry;
}

void inquiry_free(struct inquiry *inquiry)
{
    if (inquiry == NULL)
        return;
    if (inquiry->call.link != NULL)
        finish(inquiry);
    transport_free(inquiry->transport);
    free(inquiry);
}

void inquiry_judge_locally(struct node *node, struct health *health)
{
    struct admin_reply reply;

    node_get_status(node, &reply);
    health_judge(health, &reply);
    admin_reply_free(&reply);
}
