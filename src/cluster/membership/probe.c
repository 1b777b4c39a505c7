#include "cluster/membership/probe.h"

#include <stdio.h>

#include "base/memory.h"

static void free_probe(struct node_probe *probe)
{
    if (probe->link != NULL)
        link_close(probe->link);
    list_remove(&probe->entry);
    free(probe);
}

static void report(struct node_probe *probe, struct probe_outcome result)
{
    probe_done *done = probe->request.done;

    probe->request.done = NULL;
    result.address = probe->address;
    result.tag = probe->request.tag;
    if (done != NULL && probe->prober->local->state == LOCAL_RUNNING)
        done(probe->request.context, &result);
}

static void give_up(struct node_probe *probe, const char *trouble, bool refused)
{
    report(probe, (struct probe_outcome){.refused = refused,
                                         .secret_differs = probe->link->secret_differs,
                                         .trouble = trouble});
    free_probe(probe);
}

static void on_greeting(struct node_probe *probe, uint8_t type, struct decoder *body)
{
    struct hello own = local_node_hello(probe->prober->local);
    struct probe_question question = {.store_id = local_node_store_id(probe->prober->local),
                                      .known_epoch = local_node_known_epoch(probe->prober->local),
                                      .wants_promise = probe->request.wants_promise};
    struct error error;

    if (!hello_receive(FRAME_WELCOME, type, body, own.cluster_id, &probe->hello, &error)) {
        give_up(probe, error.text, true);
    } else if (probe->hello.process_id == own.process_id) {
        give_up(probe, "that is this very node", false);
    } else {
        probe->is_welcomed = true;
        probe->link->frame_max_bytes = MAP_ENCODED_MAX_BYTES;
        message_send_probe(probe->link, &question);
    }
}

static bool on_answer(struct node_probe *probe, struct decoder *body)
{
    const struct local_node *local = probe->prober->local;
    struct node_answer answer;

    if (probe->is_answered || !message_decode_answer(body, &answer))
        return false;
    probe->is_answered = true;
    if (answer.hears_manager)
        probe->prober->manager_vouched_until_ms =
            local_node_now_ms(local) + local_node_timeout_ms(local);
    probe->link->is_dead_end = !answer.hears_manager;

    /* The other end hangs up once it has the map: closing here could cut the map short. */
    bool sends_map = answer.known_epoch < local_node_known_epoch(local);
    if (sends_map)
        message_send_map(probe->link, local->known);
    report(probe, (struct probe_outcome){.hello = &probe->hello, .answer = &answer});
    if (!sends_map)
        free_probe(probe);
    return true;
}

bool probe_on_frame(struct node_probe *probe, uint8_t type, struct decoder *body)
{
    if (!probe->is_welcomed) {
        on_greeting(probe, type, body);
        return true;
    }
    if (type == FRAME_MAP)
        return leadership_follow_frame(probe->prober->leadership, body->rest, NULL);
    return type == FRAME_ANSWER && on_answer(probe, body);
}

void probe_on_closed(struct node_probe *probe, const char *reason)
{
    struct probe_outcome outcome = {.is_port_closed = probe->link->was_refused,
                                    .trouble = hello_explain_close(probe->link, reason)};

    probe->link = NULL;
    report(probe, outcome);
    free_probe(probe);
}

void probe_start(struct prober *prober, const char *address, struct probe_request request)
{
    struct node_probe *probe = memory_zeroed(1, sizeof *probe);

    assert(request.done != NULL);
    *probe = (struct node_probe){.prober = prober, .request = request};
    (void)snprintf(probe->address, sizeof probe->address, "%s", address);
    list_append(&prober->probes, &probe->entry);
    probe->link = local_node_dial(prober->local, probe->address, prober->handler, probe);
}

size_t probe_count(const struct prober *prober, probe_done *done)
{
    size_t count = 0;

    LIST_EACH(at, &prober->probes)
        count += CONTAINER_OF(at, struct node_probe, entry)->request.done == done;
    return count;
}

/* Only marks them, since it may be called from another probe's `done`. They end by themselves. */
void probe_cancel(struct prober *prober, probe_done *done)
{
    LIST_EACH(at, &prober->probes) {
        struct node_probe *probe = CONTAINER_OF(at, struct node_probe, entry);
        if (probe->request.done == done)
            probe->request = (struct probe_request){0};
    }
}

void prober_tick(struct prober *prober)
{
    LIST_EACH(at, &prober->probes) {
        struct node_probe *probe = CONTAINER_OF(at, struct node_probe, entry);
        if (++probe->ticks > TICKS(timing_redial_ms(local_node_timeout_ms(prober->local))))
            give_up(probe, "it does not answer; is that a node's --peer-listen address?", false);
    }
}

void prober_close(struct prober *prober)
{
    LIST_EACH(at, &prober->probes)
        free_probe(CONTAINER_OF(at, struct node_probe, entry));
}
