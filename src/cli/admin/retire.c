#include "cli/admin/retire.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "cli/admin/moves.h"
#include "cli/admin/status.h"
#include "cli/print.h"
#include "voter/addresses.h"

const char *retire_name_nodes(const struct invocation *invocation, struct admin_request *request)
{
    if (invocation->word_count == 0)
        return "name a node";
    if (invocation->word_count > ADMIN_NAMES_MAX)
        return "that is too many nodes: name them in several commands";
    for (size_t i = 0; i < invocation->word_count; i++) {
        if (strlen(invocation->words[i]) >= LINK_ADDRESS_BYTES)
            return "a node's name is too long";
        (void)snprintf(request->names[i], LINK_ADDRESS_BYTES, "%s", invocation->words[i]);
    }
    request->name_count = invocation->word_count;
    return NULL;
}

void retire_name_by_id(struct admin_request *request, const struct admin_reply *accepted,
                       const struct map *map)
{
    request->name_count = 0;
    for (size_t i = 0; i < accepted->id_count; i++)
        if (map_node_by_id(map, accepted->ids[i]) != NULL)
            (void)snprintf(request->names[request->name_count++], LINK_ADDRESS_BYTES, "%016" PRIx64,
                           accepted->ids[i]);
}

/* A node that has been replaced has left its address, and so its vote, to another. */
static bool is_named(const struct admin_reply *preview, const char *voter)
{
    for (size_t i = 0; i < preview->id_count; i++) {
        const struct map_node *node = map_node_by_id(preview->map, preview->ids[i]);

        if (node != NULL && !node->replaced &&
            strcmp(voter_canonical(node->peer_address).text, voter) == 0)
            return true;
    }
    return false;
}

bool retire_explain_voters(const struct admin_reply *preview, const struct admin_reply *status,
                           bool are_running, struct error *error)
{
    struct voter_view voters = status->viewpoint.voters;
    struct voter_tally before = voter_view_tally(&voters);
    struct buffer text = {0};

    for (size_t i = 0; i < voters.count; i++) {
        struct voter_entry *entry = &voters.entries[i];

        /* What answers at a dead node's address is its replacement. */
        if (!entry->is_member || !is_named(preview, entry->address) ||
            (!are_running && entry->state != VOTER_UNREACHABLE))
            continue;
        entry->state = VOTER_UNREACHABLE;
        print_quoted(&text, entry->address);
        buffer_printf(&text, " is a voter.\n");
    }

    struct voter_tally after = voter_view_tally(&voters);
    if (buffer_length(&text) == 0)
        return true;
    buffer_printf(&text, "That leaves ");
    status_write_tally(&after, &text);
    buffer_printf(&text,
                  ", until it is replaced: start a new node at\nits address, or one that has "
                  "its own address in place of that in --voters.\n");
    print_and_free(&text);
    return after.voting >= after.needed || before.voting < before.needed ||
           error_set(error, "nothing was changed: the voters would lose their majority; replace "
                            "one voter at a time, while the others are voting");
}

/* Of the request's nodes that are still in the map. */
static bool all_have_draining(const struct admin_reply *accepted, const struct map *map,
                              bool draining)
{
    for (size_t i = 0; i < accepted->id_count; i++) {
        const struct map_node *node = map_node_by_id(map, accepted->ids[i]);
        if (node != NULL && node->draining != draining)
            return false;
    }
    return true;
}

static void print_progress(const struct admin_reply *accepted, const struct admin_reply *status)
{
    struct status_view view;
    size_t ranges = 0;

    status_view_open(&view, status);
    for (size_t i = 0; i < status->map->node_count; i++)
        ranges += admin_names(accepted, view.rows[i].node->id) ? view.rows[i].ranges : 0;
    status_view_close(&view);
    moves_print(status, ranges, "drain");
}

/* A request that the manager has taken, and whose progress is being read from the map. */
struct follower {
    const struct admin_reply *accepted;
    struct admin_request *request;
    bool waits;
    uint64_t draining_epoch; /* of a map that showed the drain, or 0 */
    uint64_t heard_ms;
    uint64_t printed_ms;
};

enum progress {
    PROGRESS_GOES_ON,
    PROGRESS_NEEDS_REPEAT, /* the manager keeps a request only in memory until the map shows it */
    PROGRESS_DONE,
    PROGRESS_FAILED,
};

static enum progress follow_drain(struct follower *follower, const struct admin_reply *status,
                                  struct error *error)
{
    uint64_t now_ms = clock_steady_ms(&clock_system);

    if (!all_have_draining(follower->accepted, status->map, true)) {
        if (follower->draining_epoch == 0 || status->map->epoch < follower->draining_epoch)
            return PROGRESS_NEEDS_REPEAT;
        error_set(error, "the drain was cancelled");
        return PROGRESS_FAILED;
    }
    follower->draining_epoch = status->map->epoch;
    if (status->from_manager)
        follower->heard_ms = now_ms;
    if (!follower->waits)
        return PROGRESS_DONE;
    if (now_ms - follower->printed_ms < MOVES_PRINT_EVERY_MS)
        return PROGRESS_GOES_ON;
    print_progress(follower->accepted, status);
    follower->printed_ms = now_ms;
    /* The map never shows the permission to evict, so a new manager has to be sent it. */
    return follower->request->accepts_loss && moves_wait_for_room(status) ? PROGRESS_NEEDS_REPEAT
                                                                          : PROGRESS_GOES_ON;
}

static enum progress follow_cancelling(const struct follower *follower,
                                       const struct admin_reply *status, struct error *error)
{
    if (follower->request->name_count < follower->accepted->id_count) {
        error_set(error, "it is too late: the drain has ended, and the node is removed");
        return PROGRESS_FAILED;
    }
    return status->from_manager && all_have_draining(follower->accepted, status->map, false)
               ? PROGRESS_DONE
               : PROGRESS_NEEDS_REPEAT;
}

static enum progress follow(struct follower *follower, const struct admin_reply *status,
                            struct error *error)
{
    struct admin_request *request = follower->request;

    retire_name_by_id(request, follower->accepted, status->map);
    if (request->verb == ADMIN_CANCEL_DRAIN)
        return follow_cancelling(follower, status, error);
    if (request->name_count == 0)
        return PROGRESS_DONE;
    return request->verb == ADMIN_DRAIN ? follow_drain(follower, status, error)
                                        : PROGRESS_NEEDS_REPEAT;
}

static bool await_request(struct console *console, struct follower *follower, struct error *error)
{
    struct admin_reply reply;

    follower->heard_ms = follower->printed_ms = clock_steady_ms(&clock_system);
    while (clock_steady_ms(&clock_system) - follower->heard_ms < CONSOLE_SILENCE_MAX_MS) {
        console_pause(console, CONSOLE_POLL_MS);
        if (!console_try(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, error))
            continue;

        enum progress progress = follow(follower, &reply, error);
        bool repeats = progress == PROGRESS_NEEDS_REPEAT && reply.from_manager;
        admin_reply_free(&reply);
        if (progress == PROGRESS_DONE || progress == PROGRESS_FAILED)
            return progress == PROGRESS_DONE;
        error_set(error, "the manager does not answer, or cannot store the map");
        if (repeats && console_try(console, follower->request, &reply, error))
            admin_reply_free(&reply);
    }
    return error_wrap(error,
                      "the order was given, but its end cannot be seen (try `fawnd status`)");
}

int retire_carry_out(struct console *console, struct admin_request *request, bool waits,
                     const char *farewell)
{
    struct admin_reply accepted;
    struct error error;

    if (!console_ask(console, request, &accepted, &error))
        return invocation_fail(console->invocation, &error);

    bool done = await_request(
        console, &(struct follower){.accepted = &accepted, .request = request, .waits = waits},
        &error);
    for (size_t i = 0; i < accepted.map->node_count && done; i++) {
        struct buffer text = {0};
        if (!admin_names(&accepted, accepted.map->nodes[i].id))
            continue;
        print_quoted(&text, accepted.map->nodes[i].peer_address);
        buffer_printf(&text, " %s\n", farewell);
        print_and_free(&text);
    }
    admin_reply_free(&accepted);
    return done ? EXIT_SUCCESS : invocation_fail(console->invocation, &error);
}
