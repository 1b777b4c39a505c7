#include <inttypes.h>
#include <stdio.h>

#include "cluster/membership/local_node.h"

enum {
    QUIET_MAX_MS = 1200, /* then the link is dialed afresh */
    LOST_WARNING_MS = 2000,
    REFUSED_MAX_MS = 5000, /* longer than it takes to elect another manager */
    SEARCH_EVERY_MS = 300,
    SEARCHES_MAX = 3, /* at once */
    CLOCK_SKEW_WARNING_MS = 2000,
};

static void forget_link(struct uplink *uplink)
{
    uplink->link = NULL;
    uplink->introduced = uplink->answered = false;
    uplink->quiet_ticks = uplink->unanswered = 0;
    uplink->told_epoch = 0;
    map_assign(&uplink->base, NULL);
}

void uplink_close(struct membership *membership)
{
    if (membership->uplink.link != NULL)
        link_close(membership->uplink.link);
    forget_link(&membership->uplink);
}

void uplink_report(struct membership *membership)
{
    struct uplink *uplink = &membership->uplink;
    struct heartbeat heartbeat;

    if (!uplink->introduced)
        return;
    member_take_pulse(membership, &heartbeat);
    message_send_heartbeat(uplink->link, &heartbeat);
    link_repeat(uplink->link, link_busy_max_ms(membership->config.value_max_bytes));
    if (uplink->unanswered++ == 0)
        uplink->asked_ms = member_now_ms(membership);
}

/* With etcd there is no --join to be refused at. A node that has been in the cluster is patient,
 * since a stranger may have the address of a manager that is gone. */
static void note_refused_greeting(struct membership *membership)
{
    struct uplink *uplink = &membership->uplink;
    struct error error = uplink->trouble;

    if (uplink->ever_answered || membership->office.ever_held ||
        (membership->adopted != NULL && ++uplink->refusals < TICKS(REFUSED_MAX_MS)))
        return;
    error_wrap(&error, "cannot join the manager at %s", uplink->address);
    member_fail(membership, &error);
}

static void on_greeting(struct membership *membership, uint8_t type, struct decoder *body)
{
    struct uplink *uplink = &membership->uplink;
    struct hello own = membership_hello(membership, LINK_MEMBERSHIP);
    struct hello other;

    if (!hello_receive(FRAME_WELCOME, type, body, own.cluster_id, &other, &uplink->trouble)) {
        note_refused_greeting(membership);
        uplink_close(membership);
        return;
    }
    struct introduction introduction = member_introduction(membership);
    uplink->link->frame_max_bytes = MAP_ENCODED_MAX_BYTES;
    uplink->introduced = membership->report_due = true;
    map_assign(&uplink->base, membership->known);
    message_send_introduction(uplink->link, &introduction);
}

static void compare_clocks(struct membership *membership, const struct node_answer *answer)
{
    struct uplink *uplink = &membership->uplink;
    uint64_t own_ms = expiry_clock_wall_ms(membership->config.clock);
    uint64_t skew_ms = max_u64(own_ms, answer->unix_ms) - min_u64(own_ms, answer->unix_ms);

    /* An answer that was long on its way says little about the other clock. */
    if (member_now_ms(membership) - uplink->asked_ms > HEARTBEAT_MS)
        return;
    if (skew_ms < CLOCK_SKEW_WARNING_MS / 2)
        uplink->warned_of_clock = false;
    if (skew_ms < CLOCK_SKEW_WARNING_MS || uplink->warned_of_clock)
        return;
    uplink->warned_of_clock = true;
    log_warning(membership->env->log,
                "this node's clock is %" PRIu64 " s %s the manager's, so they differ that much "
                "on an expiry that is given as a date; run NTP on both",
                skew_ms / 1000, own_ms > answer->unix_ms ? "ahead of" : "behind");
}

static void hear_manager(struct membership *membership, const struct node_answer *answer)
{
    struct uplink *uplink = &membership->uplink;

    if (uplink->lost_ticks >= TICKS(LOST_WARNING_MS))
        log_notice(membership->env->log, "the manager at %s answers", uplink->address);
    uplink->answered = uplink->ever_answered = true;
    uplink->answered_ms = member_now_ms(membership);
    uplink->lost_ticks = 0;
    expiry_clock_hear(membership->config.clock, answer->clock);
    member_hear_eviction_policy(membership, answer->eviction);
    compare_clocks(membership, answer);
    /* It may have been turned down while a promise held. */
    member_learn(membership, uplink->base);
}

static bool on_answer(struct membership *membership, struct decoder *body)
{
    struct uplink *uplink = &membership->uplink;
    struct node_answer answer;

    if (!message_decode_answer(body, &answer))
        return false;
    uplink->unanswered -= uplink->unanswered > 0;
    if (answer.manages) {
        hear_manager(membership, &answer);
        return true;
    }
    uplink->answered = false;
    error_set(&uplink->trouble, "it is not the manager now, or has not let this node in yet");
    if (member_known_epoch(membership) > max_u64(answer.known_epoch, uplink->told_epoch)) {
        uplink->told_epoch = member_known_epoch(membership);
        message_send_map(uplink->link, membership->known);
    }
    return true;
}

static void on_refusal(struct membership *membership, const struct decoder *body)
{
    struct error error;

    hello_read_refusal(body, &error);
    error_wrap(&error, "the manager at %s refused this node", membership->uplink.address);
    member_fail(membership, &error);
    uplink_close(membership);
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct membership *membership = link->owner;
    bool understood = true;

    membership->uplink.quiet_ticks = 0;
    if (!membership->uplink.introduced)
        on_greeting(membership, type, body);
    else if (type == FRAME_REFUSAL)
        on_refusal(membership, body);
    else if (type == FRAME_MAP)
        understood = member_receive_map(membership, body->rest, &membership->uplink.base);
    else
        understood = type == FRAME_ANSWER && on_answer(membership, body);
    member_settle(membership);
    return understood;
}

static void on_closed(struct link *link, const char *reason)
{
    struct membership *membership = link->owner;

    error_set(&membership->uplink.trouble, "%s", reason);
    forget_link(&membership->uplink);
}

/* The address to report to, or "". */
static const char *destination(const struct membership *membership)
{
    if (membership->known == NULL || membership->office.manager != NULL)
        return "";

    const char *address = map_manager(membership->known)->peer_address;
    return member_has_address(membership, address) ? "" : address;
}

static void dial(struct membership *membership)
{
    static const struct link_handler handler = {on_frame, on_closed};
    struct uplink *uplink = &membership->uplink;
    struct hello hello = membership_hello(membership, LINK_MEMBERSHIP);

    if (uplink->link != NULL || uplink->address[0] == '\0')
        return;
    uplink->link = link_dial(membership->env->network, uplink->address, &handler, membership);
    hello_send(uplink->link, FRAME_HELLO, &hello);
}

void uplink_steer(struct membership *membership)
{
    struct uplink *uplink = &membership->uplink;
    uint64_t epoch = membership->office.manager != NULL ? 0 : member_known_epoch(membership);

    if (epoch == uplink->steered_epoch)
        return;
    uplink->steered_epoch = epoch;

    const char *address = destination(membership);
    if (strcmp(address, uplink->address) != 0)
        uplink_close(membership);
    (void)snprintf(uplink->address, sizeof uplink->address, "%s", address);
    dial(membership);
}

/* A probe that is answered brings a newer map by itself. */
static void on_searched(struct membership *membership, const struct probe_result *result)
{
    bool fatal_if_refused = result->tag;
    struct error error;

    if (result->refused && fatal_if_refused) {
        error_set(&error, "cannot join %s: %s", result->address, result->trouble);
        member_fail(membership, &error);
    } else if (membership->uplink.address[0] == '\0') {
        error_set(&membership->uplink.trouble, "%s: %s", result->address,
                  result->trouble != NULL ? result->trouble : "it knows of no manager either");
    }
}

static void ask_join_address(struct membership *membership, size_t position, bool fatal_if_refused)
{
    char address[LINK_ADDRESS_BYTES];

    startup_join_address(&membership->config, position, address);
    if (!member_has_address(membership, address))
        probe_start(membership, address, false, fatal_if_refused, on_searched);
}

/* Asks the addresses of --join and the nodes of the map in turn. A node that has been serving
 * does not stop because a stranger has turned up at one of them. */
static void search(struct membership *membership)
{
    struct uplink *uplink = &membership->uplink;
    const struct map *known = membership->known;
    size_t join_count = startup_join_count(&membership->config);
    size_t turn = uplink->searches++;

    if (join_count > 0 && (known == NULL || turn % 2 == 0)) {
        ask_join_address(membership, turn / (known == NULL ? 1 : 2) % join_count,
                         !uplink->ever_answered);
    } else if (known != NULL) {
        const struct map_node *node =
            &known->nodes[random_below(&membership->env->random, known->node_count)];
        if (!member_has_address(membership, node->peer_address))
            probe_start(membership, node->peer_address, false, false, on_searched);
    }
}

static void warn_of_loss(const struct membership *membership)
{
    const struct uplink *uplink = &membership->uplink;

    if (uplink->address[0] != '\0')
        log_warning(membership->env->log,
                    "the manager at %s does not answer (%s); requests go on, but no failure is "
                    "repaired until %s",
                    uplink->address,
                    uplink->trouble.text[0] != '\0' ? uplink->trouble.text : "timed out",
                    membership->known->elected ? "one is elected through etcd"
                                               : "it is back, or replaced with `fawnd forget`");
    else if (membership->known != NULL && !membership->known->elected &&
             !office_is_inherited(membership))
        log_warning(membership->env->log,
                    "this node has the address that the manager had; start the manager at "
                    "another, or replace it with `fawnd forget`");
    else if (membership->known == NULL && !startup_is_founder(&membership->config))
        log_warning(membership->env->log, "cannot join yet, and will keep trying: %s",
                    uplink->trouble.text);
}

void uplink_tick(struct membership *membership)
{
    struct uplink *uplink = &membership->uplink;

    /* Even a node that knows its cluster asks once, to find out if it was pointed at another. */
    if (membership->ticks == 1)
        for (size_t i = 0; i < startup_join_count(&membership->config); i++)
            ask_join_address(membership, i, true);
    if (uplink->link != NULL &&
        ++uplink->quiet_ticks >
            TICKS(QUIET_MAX_MS + link_busy_max_ms(membership->config.value_max_bytes))) {
        error_set(&uplink->trouble, "timed out");
        uplink_close(membership);
    }
    dial(membership);
    if (member_is_managed(membership))
        return;
    if (++uplink->lost_ticks == TICKS(LOST_WARNING_MS))
        warn_of_loss(membership);
    if (membership->ticks > 1 && probe_count(membership, on_searched) < SEARCHES_MAX &&
        (membership->known == NULL || uplink->lost_ticks % TICKS(SEARCH_EVERY_MS) == 0))
        search(membership);
}
