#include <stdio.h>

#include "sim.h"
#include "watch.h"

enum { RETRY_US = 700 * MILLISECOND_US };

static void hang_up(struct admin_client *admin)
{
    if (admin->link != NULL)
        link_close(admin->link);
    admin->link = NULL;
}

static void on_closed(struct link *link, const char *reason)
{
    struct admin_client *admin = link->owner;

    (void)reason;
    admin->link = NULL;
}

static void dial(struct admin_client *admin, const char *address);

static void note_done(struct admin_client *admin)
{
    uint64_t now_us = admin->sim->timeline.now_us;

    admin->is_cancelled = admin->request.verb == ADMIN_CANCEL_DRAIN;
    if (admin->request.verb == ADMIN_DRAIN && admin->cancels_at_us != NEVER_US) {
        admin->request.verb = ADMIN_CANCEL_DRAIN;
        timer_set(&admin->retry, max_u64(admin->cancels_at_us, now_us) - now_us);
    }
}

static bool take_reply(struct admin_client *admin, uint8_t type, struct decoder *body)
{
    static const char *const outcomes[] = {"done", "refused", "busy", "redirected"};
    struct admin_reply reply = {0};
    struct error error;
    bool understood = admin_receive_reply(type, body, &reply, &error);

    hang_up(admin);
    if (understood)
        sim_trace(admin->sim, "admin", "%s %s", outcomes[reply.outcome], reply.text.text);
    if (understood && reply.outcome == ADMIN_REDIRECT)
        dial(admin, reply.text.text);
    if (understood && reply.outcome == ADMIN_DONE)
        note_done(admin);
    admin_reply_free(&reply);
    return understood || sim_fail(admin->sim, "an order got a bad reply: %s", error.text);
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct admin_client *admin = link->owner;
    struct hello hello;
    struct error error;

    if (admin->welcomed)
        return take_reply(admin, type, body);
    admin->welcomed = hello_receive(FRAME_WELCOME, type, body, 0, &hello, &error);
    if (admin->welcomed)
        admin_send_request(link, &admin->request);
    else
        hang_up(admin);
    return true;
}

static void dial(struct admin_client *admin, const char *address)
{
    static const struct link_handler handler = {on_frame, on_closed};

    hang_up(admin);
    admin->welcomed = false;
    admin->link = link_dial(&admin->endpoint.network, address, &handler, admin);
    hello_send(admin->link, FRAME_HELLO, &(struct hello){.purpose = LINK_MEMBERSHIP});
}

/* The subject's entry in the newest map, or NULL once it is removed. */
static const struct map_node *find_subject(struct admin_client *admin)
{
    const struct map *map = admin->sim->map;

    for (size_t i = 0; i < map->node_count; i++) {
        if (!map_node_is_tombstone(map, &map->nodes[i]) &&
            watch_process_of(admin->sim, &map->nodes[i]) == admin->subject)
            return &map->nodes[i];
    }
    return NULL;
}

static void try_setting(struct admin_client *admin, const struct process *asked)
{
    const struct admin_request *request = &admin->request;
    struct sim *sim = admin->sim;

    admin->is_setting = map_get_settings(sim->map).values[request->setting] != request->value;
    if (!admin->is_setting) {
        hang_up(admin);
        return;
    }
    sim_trace(sim, "admin", "asks %s to set %s to %u", asked->name,
              setting_rules[request->setting].name, request->value);
    dial(admin, asked->address);
    timer_set(&admin->retry, RETRY_US);
}

static void try_removal(struct admin_client *admin, const struct process *asked)
{
    struct sim *sim = admin->sim;
    const struct map_node *entry = find_subject(admin);
    static const char *const verbs[] = {
        [ADMIN_DRAIN] = "drain", [ADMIN_FORGET] = "forget", [ADMIN_CANCEL_DRAIN] = "keep"};

    if (entry != NULL && admin->is_cancelled && !entry->draining) {
        sim->hits[HIT_CANCEL]++;
        admin->subject->draining = false;
        admin->subject = NULL;
    } else if (entry == NULL) {
        sim->hits[HIT_FORGET] += admin->request.verb == ADMIN_FORGET;
        /* A front that was out of touch would not hear of its removal, and join again. */
        if (admin->subject->role == ROLE_FRONT)
            process_retire(admin->subject);
        admin->subject = NULL;
        hang_up(admin);
    } else if (asked->state == PROCESS_GONE) {
        timer_set(&admin->retry, MILLISECOND_US);
    } else {
        sim_trace(sim, "admin", "asks %s to %s %s", asked->name, verbs[admin->request.verb],
                  admin->subject->name);
        dial(admin, asked->address);
        timer_set(&admin->retry, RETRY_US);
    }
}

static void try_again(void *context)
{
    struct admin_client *admin = context;
    struct sim *sim = admin->sim;
    const struct process *asked = &sim->processes[sim_between(sim, 0, sim->process_count - 1)];

    (admin->is_setting ? try_setting : try_removal)(admin, asked);
}

void admin_client_init(struct admin_client *admin, struct sim *sim)
{
    admin->sim = sim;
    admin->endpoint.host = ADMIN_HOST;
    fake_endpoint_open(&admin->endpoint, sim->network);
    timer_init(&admin->retry, &sim->timeline, try_again, admin);
}

static void order(struct admin_client *admin, enum admin_verb verb, struct process *subject,
                  uint64_t delay_us)
{
    assert(!admin_client_is_busy(admin));
    admin->subject = subject;
    admin->cancels_at_us = NEVER_US;
    admin->is_cancelled = false;
    admin->request = (struct admin_request){.verb = (uint8_t)verb, .name_count = 1};
    (void)snprintf(admin->request.names[0], LINK_ADDRESS_BYTES, "%s", subject->address);
    timer_set(&admin->retry, delay_us);
}

void admin_client_drain(struct admin_client *admin, struct process *subject)
{
    subject->draining = true;
    order(admin, ADMIN_DRAIN, subject, 0);
    admin->request.accepts_loss = admin->sim->history.evicts;
}

void admin_client_forget(struct admin_client *admin, struct process *subject, bool accepts_loss,
                         uint64_t delay_us)
{
    order(admin, ADMIN_FORGET, subject, delay_us);
    admin->request.accepts_loss = accepts_loss;
}

void admin_client_set(struct admin_client *admin, enum map_setting setting, uint32_t value)
{
    assert(!admin_client_is_busy(admin));
    admin->is_setting = true;
    admin->request = (struct admin_request){.verb = ADMIN_SET,
                                            .setting = (uint8_t)setting,
                                            .value = value,
                                            .accepts_loss = admin->sim->history.evicts};
    timer_set(&admin->retry, 0);
}

bool admin_client_is_busy(const struct admin_client *admin)
{
    return admin->subject != NULL || admin->is_setting;
}
