#include <stdio.h>

#include "base/memory.h"
#include "cluster/membership/local_node.h"

enum { PROBE_TIMEOUT_MS = 1200 };

struct probe {
    struct list entry;
    struct membership *membership;
    struct link *link; /* NULL once it has closed */
    char address[LINK_ADDRESS_BYTES];
    bool succeeds;
    size_t tag;
    probe_done *done; /* NULL once it has been called */
    bool welcomed;
    struct hello hello;
    unsigned ticks;
};

static void free_probe(struct probe *probe)
{
    if (probe->link != NULL)
        link_close(probe->link);
    list_remove(&probe->entry);
    free(probe);
}

static void report(struct probe *probe, struct probe_result result)
{
    probe_done *done = probe->done;

    probe->done = NULL;
    result.address = probe->address;
    result.tag = probe->tag;
    if (done != NULL && !probe->membership->failed)
        done(probe->membership, &result);
}

static void give_up(struct probe *probe, const char *trouble, bool refused)
{
    report(probe, (struct probe_result){.refused = refused, .trouble = trouble});
    free_probe(probe);
}

static void on_greeting(struct probe *probe, uint8_t type, struct decoder *body)
{
    struct membership *membership = probe->membership;
    struct hello own = membership_hello(membership, LINK_MEMBERSHIP);
    struct error error;

    if (!hello_receive(FRAME_WELCOME, type, body, own.cluster_id, &probe->hello, &error)) {
        give_up(probe, error.text, true);
    } else if (probe->hello.process_id == own.process_id) {
        give_up(probe, "that is this very node", false);
    } else {
        probe->welcomed = true;
        probe->link->frame_max_bytes = MAP_ENCODED_MAX_BYTES;
        message_send_probe(probe->link,
                           &(struct probe_question){.known_epoch = member_known_epoch(membership),
                                                    .succeeds = probe->succeeds});
    }
}

static bool on_answer(struct probe *probe, struct decoder *body)
{
    struct membership *membership = probe->membership;
    struct node_answer answer;

    if (probe->done == NULL || !message_decode_answer(body, &answer))
        return false;
    if (answer.hears_manager)
        membership->manager_vouched_until_ms = member_now_ms(membership) + SUSPICION_MS;
    probe->link->is_dead_end = !answer.hears_manager;

    /* The other end hangs up once it has the map: closing here could cut it short. */
    bool lingers = answer.known_epoch < member_known_epoch(membership);
    if (lingers)
        message_send_map(probe->link, membership->known);
    report(probe, (struct probe_result){.hello = &probe->hello, .answer = &answer});
    if (!lingers)
        free_probe(probe);
    return true;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct probe *probe = link->owner;
    struct membership *membership = probe->membership;
    bool understood = true;

    if (!probe->welcomed)
        on_greeting(probe, type, body);
    else if (type == FRAME_MAP)
        understood = member_receive_map(membership, body->rest, NULL);
    else
        understood = type == FRAME_ANSWER && on_answer(probe, body);
    member_settle(membership);
    return understood;
}

static void on_closed(struct link *link, const char *reason)
{
    struct probe *probe = link->owner;
    struct membership *membership = probe->membership;

    probe->link = NULL;
    give_up(probe, hello_explain_close(link, reason), false);
    member_settle(membership);
}

void probe_start(struct membership *membership, const char *address, bool succeeds, size_t tag,
                 probe_done *done)
{
    static const struct link_handler handler = {on_frame, on_closed};
    struct probe *probe = memory_zeroed(1, sizeof *probe);
    struct hello hello = membership_hello(membership, LINK_MEMBERSHIP);

    probe->membership = membership;
    probe->succeeds = succeeds;
    probe->tag = tag;
    probe->done = done;
    (void)snprintf(probe->address, sizeof probe->address, "%s", address);
    list_append(&membership->probes, &probe->entry);
    probe->link = link_dial(membership->env->network, probe->address, &handler, probe);
    hello_send(probe->link, FRAME_HELLO, &hello);
}

size_t probe_count(const struct membership *membership, probe_done *done)
{
    size_t count = 0;

    LIST_EACH(at, &membership->probes)
        count += CONTAINER_OF(at, struct probe, entry)->done == done;
    return count;
}

/* Only marks them, since it may be called from another probe's `done`. They end by themselves. */
void probe_cancel(struct membership *membership, probe_done *done)
{
    LIST_EACH(at, &membership->probes) {
        struct probe *probe = CONTAINER_OF(at, struct probe, entry);
        if (probe->done == done) {
            probe->done = NULL;
            probe->succeeds = false;
        }
    }
}

void probe_tick(struct membership *membership)
{
    LIST_EACH(at, &membership->probes) {
        struct probe *probe = CONTAINER_OF(at, struct probe, entry);
        if (++probe->ticks > TICKS(PROBE_TIMEOUT_MS))
            give_up(probe, "it does not answer; is that a node's --peer-listen address?", false);
    }
}

void probe_close_all(struct membership *membership)
{
    LIST_EACH(at, &membership->probes)
        free_probe(CONTAINER_OF(at, struct probe, entry));
}
