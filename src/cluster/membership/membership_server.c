#include "cluster/membership/membership_server.h"

#include "base/memory.h"
#include "cluster/manager/commands.h"
#include "cluster/map/map_codec.h"

enum {
    DIALERS_MAX = 2 * MAP_NODES_MAX,
    DIALER_QUIET_MAX_MS = 10000,
    BACKLOG_MAX_BYTES = 1 << 20, /* a dialer that has this much left to read is hung up on */
};

static void free_dialer(struct dialer *dialer)
{
    struct membership_server *server = dialer->server;

    if (server->failover->requester == dialer->link)
        failover_cancel(server->failover);
    if (dialer->is_introduced && server->leadership->manager != NULL)
        manager_hang_up(server->leadership->manager, &dialer->reporter);
    list_remove(&dialer->entry);
    server->dialer_count--;
    free(dialer);
}

static void hang_up(struct dialer *dialer)
{
    struct link *link = dialer->link;

    free_dialer(dialer);
    link_close(link);
}

static bool is_backed_up(const struct dialer *dialer)
{
    return buffer_length(&dialer->link->output) > BACKLOG_MAX_BYTES;
}

/* Its greeting was checked, but maybe before this node had a cluster. */
static bool is_of_other_cluster(const struct dialer *dialer)
{
    uint64_t own = local_node_hello(dialer->server->local).cluster_id;

    return own != 0 && dialer->hello.cluster_id != 0 && dialer->hello.cluster_id != own;
}

static void send_answer(struct dialer *dialer, struct node_answer answer)
{
    const struct local_node *local = dialer->server->local;

    answer.known_epoch = local_node_known_epoch(local);
    answer.unix_ms = expiry_clock_wall_ms(local->config.clock);
    answer.clock = expiry_clock_read(local->config.clock);
    answer.hears_manager = manager_client_is_managed(dialer->server->client);
    answer.was_never_managed = !manager_client_was_ever_managed(dialer->server->client);
    if (answer.known_epoch > dialer->known_epoch) {
        message_send_map(dialer->link, local->known);
        dialer->known_epoch = answer.known_epoch;
    }
    message_send_answer(dialer->link, &answer);
}

static bool on_introduction(struct dialer *dialer, struct decoder *body)
{
    if (dialer->is_introduced || !message_decode_introduction(body, &dialer->reporter.introduction))
        return false;
    dialer->is_introduced = true;
    dialer->reporter.asked_ms = local_node_now_ms(dialer->server->local);
    dialer->known_epoch = dialer->reporter.introduction.known_epoch;
    return true;
}

static void refuse(struct dialer *dialer, const struct error *error)
{
    struct link *link = dialer->link;

    log_warning(dialer->server->local->env->log, "refused the node at %s: %s",
                dialer->reporter.introduction.node.peer_address, error->text);
    free_dialer(dialer);
    hello_refuse(link, error->text);
}

static bool on_heartbeat(struct dialer *dialer, struct decoder *body)
{
    const struct local_node *local = dialer->server->local;
    const struct leadership *leadership = dialer->server->leadership;
    enum admission admission = ADMISSION_PENDING;
    struct heartbeat heartbeat;
    struct error error;

    if (!dialer->is_introduced || !message_decode_heartbeat(body, &heartbeat))
        return false;
    /* An earlier manager of this process admitted it, so it must dial and introduce itself again.
     */
    if (leadership->manager != NULL && dialer->tenure != 0 &&
        dialer->tenure != leadership->tenures) {
        hang_up(dialer);
        return true;
    }
    /* A node with a newer map shows that this manager is stale, so it must not act on the node. */
    if (leadership->manager != NULL && dialer->known_epoch <= leadership->manager->map->epoch)
        admission = manager_hear(leadership->manager, &dialer->reporter, &heartbeat, &error);
    if (admission == ADMISSION_REFUSED) {
        refuse(dialer, &error);
        return true;
    }
    if (admission == ADMISSION_GRANTED) {
        dialer->tenure = leadership->tenures;
        expiry_clock_hear(local->config.clock, heartbeat.clock);
    }
    send_answer(dialer, (struct node_answer){.eviction = (uint8_t)dialer->reporter.eviction,
                                             .manages = admission == ADMISSION_GRANTED &&
                                                        local->known != NULL});
    /* So that a manager which is only busy is not deposed. */
    if (admission == ADMISSION_GRANTED)
        link_repeat(dialer->link, link_busy_max_ms(local->config.value_max_bytes));
    return true;
}

/* Once the voters elect the manager, only a node that uses them may take its place. */
static bool may_succeed(const struct local_node *local, const struct probe_question *question)
{
    return local->config.voters == NULL || local->known == NULL || !local->known->elected ||
           question->store_id == local_node_store_id(local);
}

static bool on_voter_question(struct dialer *dialer)
{
    const struct local_node *local = dialer->server->local;
    struct voter_report report = {.state = VOTER_UNLISTED};

    if (local->config.voters != NULL)
        local->config.voters->report(local->config.voters, &report);
    report.cluster_id = local->known != NULL ? local->known->cluster_id : 0;
    voter_report_send(dialer->link, &report);
    return true;
}

static bool on_probe(struct dialer *dialer, struct decoder *body)
{
    struct membership_server *server = dialer->server;
    struct probe_question question;
    struct node_answer answer = {0};
    struct heartbeat own;

    if (dialer->is_introduced || !message_decode_probe(body, &question))
        return false;
    if (question.wants_promise && !manager_client_is_managed(server->client))
        answer.promised_elsewhere = !may_succeed(server->local, &question) ||
                                    !local_node_promise(server->local, dialer->hello.node_id);
    if (!question.wants_observations)
        answer.store_id = local_node_store_id(server->local);
    server->has_met_newcomer |= question.known_epoch == 0;
    dialer->known_epoch = question.known_epoch;
    if (question.wants_observations) {
        local_node_heartbeat(server->local, &own);
        message_send_observations(dialer->link, &own.report);
    }
    send_answer(dialer, answer);
    return true;
}

static bool on_map(struct dialer *dialer, const struct decoder *body)
{
    if (!leadership_follow_frame(dialer->server->leadership, body->rest, NULL))
        return false;
    if (!dialer->is_introduced)
        hang_up(dialer); /* a map ends a probe */
    return true;
}

/* May be empty. A voter's own account comes first, since it knows what it is waiting for. */
static struct error explain_lack_of_cluster(const struct local_node *local)
{
    struct voter_source *voters = local->config.voters;
    struct error words = map_store_trouble(local->config.map_store);
    struct voter_report report;
    struct voter_view view;

    if (voters == NULL)
        return words;
    voters->report(voters, &report);
    voters->view(voters, &view);
    for (size_t i = 0; i < view.count && !voter_entry_find_trouble(&view.entries[i], &words); i++)
        continue;
    return report.trouble.text[0] != '\0' ? report.trouble : words;
}

static void answer_request(const struct membership_server *server,
                           const struct admin_request *request, struct admin_reply *reply)
{
    const struct local_node *local = server->local;

    if (local->known == NULL) {
        struct error trouble = explain_lack_of_cluster(local);

        admin_reject(reply, ADMIN_BUSY, "that node is in no cluster yet%s%s",
                     trouble.text[0] != '\0' ? ": " : "", trouble.text);
    } else if (server->leadership->manager != NULL) {
        commands_answer(server->leadership->manager, request, reply);
    } else {
        map_assign(&reply->map, local->known);
        if (manager_client_is_managed(server->client))
            admin_reject(reply, ADMIN_REDIRECT, "%s", server->client->address);
        else if (request->verb != ADMIN_STATUS)
            admin_reject(reply, ADMIN_BUSY, "the manager at %s does not answer",
                         map_manager(local->known)->peer_address);
    }
}

void membership_server_status(struct membership_server *server, struct admin_reply *reply)
{
    static const struct admin_request request = {.verb = ADMIN_STATUS};

    answer_request(server, &request, reply);
    detector_describe(server->detector, &reply->viewpoint);
}

static bool on_request(struct dialer *dialer, struct decoder *body)
{
    struct membership_server *server = dialer->server;
    struct admin_request request;
    struct admin_reply reply = {0};

    if (!admin_decode_request(body, &request) || server->failover->requester == dialer->link)
        return false;
    if (request.verb == ADMIN_FORGET && server->local->known != NULL &&
        !manager_client_is_managed(server->client)) {
        failover_request(server->failover, dialer->link, &request);
        return true;
    }
    if (request.verb == ADMIN_STATUS)
        membership_server_status(server, &reply);
    else
        answer_request(server, &request, &reply);
    admin_send_reply(dialer->link, &reply);
    admin_reply_free(&reply);
    return true;
}

bool membership_server_on_frame(struct dialer *dialer, uint8_t type, struct decoder *body)
{
    if (dialer->server->local->state != LOCAL_RUNNING || is_of_other_cluster(dialer) ||
        is_backed_up(dialer)) {
        hang_up(dialer);
        return true;
    }
    dialer->quiet_ticks = 0;
    switch (type) {
    case FRAME_INTRODUCTION:
        return on_introduction(dialer, body);
    case FRAME_HEARTBEAT:
        return on_heartbeat(dialer, body);
    case FRAME_PROBE:
        return on_probe(dialer, body);
    case FRAME_VOTER_QUESTION:
        return on_voter_question(dialer);
    case FRAME_MAP:
        return on_map(dialer, body);
    default:
        return type == FRAME_ADMIN_REQUEST && on_request(dialer, body);
    }
}

void membership_server_on_closed(struct dialer *dialer)
{
    free_dialer(dialer);
}

void membership_server_accept(struct membership_server *server, struct link *link,
                              const struct hello *from)
{
    if (server->dialer_count == DIALERS_MAX || server->local->config.peer_address == NULL) {
        link_close(link);
        return;
    }
    struct dialer *dialer = memory_zeroed(1, sizeof *dialer);
    *dialer = (struct dialer){.server = server, .link = link, .hello = *from};
    list_append(&server->dialers, &dialer->entry);
    server->dialer_count++;
    link->handler = server->handler;
    link->owner = dialer;
    link->frame_max_bytes = MAP_ENCODED_MAX_BYTES;
}

void membership_server_push(struct membership_server *server, const struct map *previous)
{
    struct buffer change = {0};

    map_encode_change(&change, server->local->known, previous);
    LIST_EACH(at, &server->dialers) {
        struct dialer *dialer = CONTAINER_OF(at, struct dialer, entry);
        if (!dialer->is_introduced || dialer->known_epoch != previous->epoch ||
            is_backed_up(dialer))
            continue;
        buffer_append(link_begin(dialer->link, FRAME_MAP), buffer_slice(&change));
        link_end(dialer->link);
        dialer->known_epoch = server->local->known->epoch;
    }
    buffer_free(&change);
}

void membership_server_tick(struct membership_server *server)
{
    LIST_EACH(at, &server->dialers) {
        struct dialer *dialer = CONTAINER_OF(at, struct dialer, entry);
        if (++dialer->quiet_ticks > TICKS(DIALER_QUIET_MAX_MS))
            hang_up(dialer);
    }
}

void membership_server_close(struct membership_server *server)
{
    LIST_EACH(at, &server->dialers)
        hang_up(CONTAINER_OF(at, struct dialer, entry));
    assert(server->dialer_count == 0);
}
