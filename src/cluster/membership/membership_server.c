#include "base/memory.h"
#include "cluster/manager/commands.h"
#include "cluster/map/map_codec.h"
#include "cluster/membership/local_node.h"

enum {
    CALLERS_MAX = 2 * MAP_NODES_MAX,
    CALLER_QUIET_MAX_MS = 10000,
    BACKLOG_MAX_BYTES = 1 << 20, /* a caller that has this much left to read is hung up on */
};

struct caller {
    struct list entry;
    struct membership *membership;
    struct link *link; /* NULL once it has closed */
    struct hello hello;
    unsigned quiet_ticks;
    bool introduced;
    struct reporter reporter;
    uint64_t sent_epoch; /* of the map that it will decode the next change against */
};

static void free_caller(struct caller *caller)
{
    struct membership *membership = caller->membership;

    if (membership->succession.caller == caller)
        succession_cancel(membership);
    if (caller->introduced && membership->office.manager != NULL)
        manager_hang_up(membership->office.manager, &caller->reporter);
    if (caller->link != NULL)
        link_close(caller->link);
    list_remove(&caller->entry);
    membership->caller_count--;
    free(caller);
}

static bool is_backed_up(const struct caller *caller)
{
    return buffer_length(&caller->link->output) > BACKLOG_MAX_BYTES;
}

/* Its greeting was checked, but maybe before this node had a cluster. */
static bool is_stranger(const struct caller *caller)
{
    uint64_t own = membership_hello(caller->membership, LINK_MEMBERSHIP).cluster_id;

    return own != 0 && caller->hello.cluster_id != 0 && caller->hello.cluster_id != own;
}

static void send_answer(struct caller *caller, struct node_answer answer)
{
    const struct membership *membership = caller->membership;

    answer.known_epoch = member_known_epoch(membership);
    answer.unix_ms = expiry_clock_wall_ms(membership->config.clock);
    answer.clock = expiry_clock_read(membership->config.clock);
    answer.hears_manager = member_is_managed(membership);
    if (answer.known_epoch > caller->sent_epoch) {
        message_send_map(caller->link, membership->known);
        caller->sent_epoch = answer.known_epoch;
    }
    message_send_answer(caller->link, &answer);
}

static bool on_introduction(struct caller *caller, struct decoder *body)
{
    struct introduction *introduction = &caller->reporter.introduction;

    if (caller->introduced || !message_decode_introduction(body, introduction))
        return false;
    caller->introduced = true;
    caller->reporter.asked_ms = member_now_ms(caller->membership);
    caller->sent_epoch = introduction->known_epoch;
    return true;
}

static void refuse(struct caller *caller, const struct error *error)
{
    log_warning(caller->membership->env->log, "refused the node at %s: %s",
                caller->reporter.introduction.node.peer_address, error->text);
    hello_refuse(caller->link, error->text);
    caller->link = NULL;
    free_caller(caller);
}

static bool on_heartbeat(struct caller *caller, struct decoder *body)
{
    struct manager *manager = caller->membership->office.manager;
    enum admission admission = ADMISSION_PENDING;
    struct heartbeat heartbeat;
    struct error error;

    if (!caller->introduced || !message_decode_heartbeat(body, &heartbeat))
        return false;
    /* A caller with a newer map may be about to depose this manager: it is no witness for it. */
    if (manager != NULL && caller->sent_epoch <= manager->map->epoch)
        admission = manager_hear(manager, &caller->reporter, &heartbeat, &error);
    if (admission == ADMISSION_REFUSED) {
        refuse(caller, &error);
        return true;
    }
    if (admission == ADMISSION_GRANTED)
        expiry_clock_hear(caller->membership->config.clock, heartbeat.clock);
    send_answer(caller, (struct node_answer){.eviction = (uint8_t)caller->reporter.eviction,
                                             .manages = admission == ADMISSION_GRANTED &&
                                                        caller->membership->known != NULL});
    return true;
}

static void send_observations(struct caller *caller)
{
    struct heartbeat pulse;

    member_take_pulse(caller->membership, &pulse);
    message_send_observations(caller->link, &pulse.report);
}

static bool on_probe(struct caller *caller, struct decoder *body)
{
    struct membership *membership = caller->membership;
    struct probe_question question;
    struct node_answer answer = {0};

    if (caller->introduced || !message_decode_probe(body, &question))
        return false;
    if (question.succeeds && !member_is_managed(membership))
        answer.promised_elsewhere = !member_promise(membership, caller->hello.node_id);
    membership->office.has_newcomer |= question.known_epoch == 0;
    caller->sent_epoch = question.known_epoch;
    if (question.wants_observations)
        send_observations(caller);
    send_answer(caller, answer);
    return true;
}

static bool on_map(struct caller *caller, const struct decoder *body)
{
    if (!member_receive_map(caller->membership, body->rest, NULL))
        return false;
    if (!caller->introduced)
        free_caller(caller);
    return true;
}

void reception_reply(struct caller *caller, const struct admin_reply *reply)
{
    admin_send_reply(caller->link, reply);
}

static void answer_unmanaged(const struct membership *membership,
                             const struct admin_request *request, struct admin_reply *reply)
{
    if (membership->known == NULL) {
        struct error trouble;

        office_explain_store(membership, &trouble);
        reply->outcome = ADMIN_BUSY;
        error_set(&reply->text, "that node is in no cluster yet%s%s",
                  trouble.text[0] != '\0' ? ": " : "", trouble.text);
        return;
    }
    map_assign(&reply->map, membership->known);
    if (member_is_managed(membership)) {
        reply->outcome = ADMIN_REDIRECT;
        error_set(&reply->text, "%s", membership->uplink.address);
    } else if (request->verb != ADMIN_STATUS) {
        reply->outcome = ADMIN_BUSY;
        error_set(&reply->text, "the manager at %s does not answer",
                  map_manager(membership->known)->peer_address);
    }
}

void membership_status(struct membership *membership, struct admin_reply *reply)
{
    static const struct admin_request request = {.verb = ADMIN_STATUS};

    if (membership->office.manager != NULL && membership->known != NULL)
        commands_answer(membership->office.manager, &request, reply);
    else
        answer_unmanaged(membership, &request, reply);
    membership_observe(membership, &reply->viewpoint);
}

static bool on_request(struct caller *caller, struct decoder *body)
{
    struct membership *membership = caller->membership;
    struct admin_request request;
    struct admin_reply reply = {0};

    if (!admin_decode_request(body, &request) || membership->succession.caller == caller)
        return false;
    if (request.verb == ADMIN_STATUS) {
        membership_status(membership, &reply);
    } else if (membership->office.manager != NULL && membership->known != NULL) {
        commands_answer(membership->office.manager, &request, &reply);
    } else if (request.verb == ADMIN_FORGET && membership->known != NULL &&
               !member_is_managed(membership)) {
        succession_order(membership, caller, &request);
        return true;
    } else {
        answer_unmanaged(membership, &request, &reply);
    }
    reception_reply(caller, &reply);
    admin_reply_free(&reply);
    return true;
}

static bool dispatch(struct caller *caller, uint8_t type, struct decoder *body)
{
    switch (type) {
    case FRAME_INTRODUCTION:
        return on_introduction(caller, body);
    case FRAME_HEARTBEAT:
        return on_heartbeat(caller, body);
    case FRAME_PROBE:
        return on_probe(caller, body);
    case FRAME_MAP:
        return on_map(caller, body);
    case FRAME_ADMIN_REQUEST:
        return on_request(caller, body);
    default:
        return false;
    }
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct caller *caller = link->owner;
    struct membership *membership = caller->membership;

    if (membership->failed || is_stranger(caller) || is_backed_up(caller)) {
        free_caller(caller);
        return true;
    }
    caller->quiet_ticks = 0;

    bool understood = dispatch(caller, type, body);
    member_settle(membership);
    return understood;
}

static void on_closed(struct link *link, const char *reason)
{
    struct caller *caller = link->owner;

    (void)reason;
    caller->link = NULL;
    free_caller(caller);
}

void membership_accept(struct membership *membership, struct link *link, const struct hello *from)
{
    static const struct link_handler handler = {on_frame, on_closed};

    if (membership->caller_count == CALLERS_MAX || membership->config.peer_address == NULL) {
        link_close(link);
        return;
    }
    struct caller *caller = memory_zeroed(1, sizeof *caller);
    caller->membership = membership;
    caller->link = link;
    caller->hello = *from;
    list_append(&membership->callers, &caller->entry);
    membership->caller_count++;
    link->handler = &handler;
    link->owner = caller;
    link->frame_max_bytes = MAP_ENCODED_MAX_BYTES;
}

/* Whoever does not have the previous map gets the whole of this one with its next answer. */
void reception_push(struct membership *membership, const struct map *previous)
{
    struct buffer change = {0};

    if (previous == NULL)
        return;
    map_encode_change(&change, membership->known, previous);
    LIST_EACH(at, &membership->callers) {
        struct caller *caller = CONTAINER_OF(at, struct caller, entry);
        if (!caller->introduced || caller->sent_epoch != previous->epoch || is_backed_up(caller))
            continue;
        buffer_append(link_begin(caller->link, FRAME_MAP), buffer_slice(&change));
        link_end(caller->link);
        caller->sent_epoch = membership->known->epoch;
    }
    buffer_free(&change);
}

void reception_tick(struct membership *membership)
{
    LIST_EACH(at, &membership->callers) {
        struct caller *caller = CONTAINER_OF(at, struct caller, entry);
        if (++caller->quiet_ticks > TICKS(CALLER_QUIET_MAX_MS))
            free_caller(caller);
    }
}

void reception_close_all(struct membership *membership)
{
    LIST_EACH(at, &membership->callers)
        free_caller(CONTAINER_OF(at, struct caller, entry));
}
