#include "voter/canvass.h"

#include "base/memory.h"
#include "cluster/protocol/message.h"
#include "net/doorbell.h"
#include "peer/transport.h"

/* A node that is only slow would be slowed further by a new handshake in every round. */
enum { SILENT_ROUNDS_MAX = 3 };

/* The link to the peer at the same position. */
struct voter_line {
    char address[LINK_ADDRESS_BYTES];
    struct link *link; /* or NULL */
    bool is_welcomed;
    bool was_refused;    /* its greeting, just now */
    unsigned unanswered; /* questions, of which only the last one's answer is fresh */
    unsigned silent_rounds;
    uint64_t cluster_id;
    struct voter_peer *asked; /* NULL unless a report is awaited */
};

struct canvass {
    struct event_base *base;
    struct transport *transport;
    struct event timer;
    bool is_time_up;
    struct doorbell doorbell;
    _Atomic bool is_interrupted;
    struct voter_line lines[VOTER_VIEW_MAX];
};

static void stop_waiting(struct voter_line *line, const char *reason)
{
    if (line->asked != NULL) {
        line->asked->report.state = VOTER_UNREACHABLE;
        line->asked->report.refuses = line->was_refused;
        error_set(&line->asked->report.trouble, "%s", reason);
    }
    line->asked = NULL;
    line->was_refused = false;
}

static void give_up(struct voter_line *line, const char *reason)
{
    stop_waiting(line, reason);
    if (line->link != NULL)
        link_close(line->link);
    line->link = NULL;
}

static void send_question(struct voter_line *line)
{
    line->unanswered++;
    line->link->frame_max_bytes = VOTER_REPORT_MAX_BYTES;
    (void)link_begin(line->link, FRAME_VOTER_QUESTION);
    link_end(line->link);
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct voter_line *line = link->owner;
    struct voter_report report;
    struct hello hello;
    struct error error;

    if (!line->is_welcomed) {
        line->is_welcomed =
            hello_receive(FRAME_WELCOME, type, body, line->cluster_id, &hello, &error);
        line->was_refused = type == FRAME_REFUSAL;
        if (line->is_welcomed)
            send_question(line);
        else
            give_up(line, error.text);
        return true;
    }
    if (type != FRAME_VOTER_REPORT || line->unanswered == 0 || !voter_report_decode(body, &report))
        return false;
    line->silent_rounds = 0;
    if (--line->unanswered > 0 || line->asked == NULL)
        return true;
    line->asked->report = report;
    line->asked->was_heard = true;
    line->asked = NULL;
    return true;
}

static void on_closed(struct link *link, const char *reason)
{
    struct voter_line *line = link->owner;

    line->link = NULL;
    give_up(line, line->is_welcomed ? "it hung up, so it is stopping or its release has no --voters"
                                    : hello_explain_close(link, reason));
}

static void ask(struct canvass *canvass, struct voter_line *line, struct voter_peer *peer,
                uint64_t cluster_id)
{
    static const struct link_handler handler = {on_frame, on_closed};

    if (strcmp(line->address, peer->address) != 0)
        give_up(line, "");
    line->asked = peer;
    if (line->link != NULL && line->is_welcomed)
        send_question(line);
    if (line->link != NULL)
        return;
    memcpy(line->address, peer->address, sizeof line->address);
    line->is_welcomed = false;
    line->unanswered = line->silent_rounds = 0;
    line->cluster_id = cluster_id;
    line->link = link_dial(transport_network(canvass->transport), line->address, &handler, line);
    hello_send(line->link, FRAME_HELLO,
               &(struct hello){.purpose = LINK_MEMBERSHIP, .cluster_id = cluster_id});
}

static void on_time_up(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    ((struct canvass *)context)->is_time_up = true;
}

static void start_timer(struct canvass *canvass, uint32_t duration_ms)
{
    canvass->is_time_up = false;
    timer_arm(&canvass->timer, duration_ms);
}

/* Returns false once the wait is over. */
static bool wait_for_event(struct canvass *canvass)
{
    return !canvass->is_time_up && !canvass->is_interrupted &&
           event_base_loop(canvass->base, EVLOOP_ONCE) == 0;
}

void canvass_ask(struct canvass *canvass, struct voter_peers *peers, const char *own_address,
                 uint64_t cluster_id, uint32_t timeout_ms)
{
    for (size_t i = 0; i < peers->count; i++)
        if (strcmp(peers->entries[i].address, own_address) != 0)
            ask(canvass, &canvass->lines[i], &peers->entries[i], cluster_id);
    start_timer(canvass, timeout_ms);
    for (size_t i = 0; i < peers->count; i++)
        while (canvass->lines[i].asked != NULL && wait_for_event(canvass))
            continue;
    for (size_t i = 0; i < VOTER_VIEW_MAX; i++) {
        struct voter_line *line = &canvass->lines[i];

        line->silent_rounds += line->asked != NULL;
        stop_waiting(line, "it does not answer");
        if (i >= peers->count || line->silent_rounds >= SILENT_ROUNDS_MAX)
            give_up(line, "");
    }
}

void canvass_sleep(struct canvass *canvass, uint32_t duration_ms)
{
    start_timer(canvass, duration_ms);
    while (wait_for_event(canvass))
        continue;
}

void canvass_interrupt(struct canvass *canvass)
{
    canvass->is_interrupted = true;
    doorbell_ring(&canvass->doorbell);
}

bool canvass_is_interrupted(const struct canvass *canvass)
{
    return canvass->is_interrupted;
}

/* Ending the loop's wait is all that is wanted. */
static void on_doorbell(void *context)
{
    (void)context;
}

struct canvass *canvass_open(struct secret *secret, struct error *error)
{
    struct canvass *canvass = memory_zeroed(1, sizeof *canvass);

    canvass->base = event_base_new();
    if (canvass->base == NULL) {
        error_set(error, "cannot make an event loop for the voters");
        free(canvass);
        return NULL;
    }
    evtimer_assign(&canvass->timer, canvass->base, on_time_up, canvass);
    canvass->transport = transport_open(canvass->base, secret, NULL, error);
    if (canvass->transport != NULL &&
        doorbell_open(&canvass->doorbell, canvass->base, on_doorbell, NULL, error))
        return canvass;
    canvass_free(canvass);
    return NULL;
}

void canvass_free(struct canvass *canvass)
{
    if (canvass == NULL)
        return;
    transport_free(canvass->transport);
    doorbell_close(&canvass->doorbell);
    event_del(&canvass->timer);
    event_base_free(canvass->base);
    free(canvass);
}
