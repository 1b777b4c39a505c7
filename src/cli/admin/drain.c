/* `fawnd drain`. */
#include <stdlib.h>
#include <unistd.h>

#include "cli/admin/retire.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"

static const struct subcommand_option PEER = {"peer", "HOST:PORT",
                                              "the peer address to ask (default: the first NODE)"};
static const struct subcommand_option DRY_RUN = {"dry-run", NULL, "only say what would be left"};
static const struct subcommand_option NO_WAIT = {"no-wait", NULL,
                                                 "return once the drain has begun"};
static const struct subcommand_option YES = {"yes", NULL,
                                             "evict if the data does not fit, without asking"};
static const struct subcommand_option CANCEL = {"cancel", NULL,
                                                "call a drain off, and keep the nodes"};

/* The nodes that hold data, after the drain. */
struct remainder {
    size_t nodes;
    size_t copies;
    uint64_t capacity_bytes;
    struct amount data; /* in one copy of the ring */
    bool fits;
    bool evicts;      /* some of them lack -M */
    bool is_evicting; /* already */
};

static bool remains(const struct admin_reply *preview, const struct map_node *node)
{
    return node->role != ROLE_FRONT && !node->down && !node->draining &&
           !admin_names(preview, node->id);
}

/* An older release does not say what is live, so all of its log counts. */
static struct room_report room_of(const struct admin_reply *status, const struct admin_node *node)
{
    if (room_is_known(&node->room))
        return node->room;
    return room_guess(map_node_by_number(status->map, node->number)->capacity_bytes,
                      (struct amount){node->used_bytes, node->items}, 0);
}

/* How many times over the nodes that are up hold the ring, which is less while copies are missing.
 */
static double count_copies(const struct map *map)
{
    uint64_t shares = 0;

    for (size_t i = 0; i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];
        for (size_t j = 0; j < range->member_count; j++)
            shares +=
                map_node_by_number(map, range->members[j])->down ? 0 : span_share(range->span);
    }
    return (double)max_u64(shares, 1) / RING_SHARES;
}

static struct remainder count_remainder(const struct admin_reply *preview,
                                        const struct admin_reply *status)
{
    double copies = count_copies(status->map);
    struct remainder rest = {0};

    for (size_t i = 0; i < status->node_count; i++) {
        const struct map_node *node = map_node_by_number(status->map, status->nodes[i].number);
        struct room_report room = room_of(status, &status->nodes[i]);

        if (!node->down) {
            rest.data.bytes += (uint64_t)((double)room.held.bytes / copies);
            rest.data.keys += (uint64_t)((double)room.held.keys / copies);
        }
        if (!remains(preview, node))
            continue;
        rest.nodes++;
        rest.capacity_bytes += node->capacity_bytes;
        rest.evicts |= (room.flags & ROOM_EVICTS) != 0;
        rest.is_evicting |= (room.flags & ROOM_IS_EVICTING) != 0;
    }
    rest.copies = min_size(status->map->replicas, rest.nodes);
    return rest;
}

/* Each node gets a share by its capacity, or all of the ring if each has to hold a copy. */
static struct remainder reckon(const struct admin_reply *preview, const struct admin_reply *status)
{
    struct remainder rest = count_remainder(preview, status);

    rest.fits = true;
    for (size_t i = 0; i < status->node_count; i++) {
        const struct map_node *node = map_node_by_number(status->map, status->nodes[i].number);
        double share = (double)rest.copies * (double)node->capacity_bytes /
                       (double)max_u64(rest.capacity_bytes, 1);

        if (share > 1 || rest.nodes == rest.copies)
            share = 1;
        if (remains(preview, node))
            rest.fits &=
                share * room_fullness(rest.data, room_of(status, &status->nodes[i]).limit) <=
                (rest.evicts ? ROOM_COPY_FULLNESS_MAX : 1);
    }
    return rest;
}

/* Returns whether the drain would have to evict. */
static bool explain(const struct invocation *invocation, const struct admin_reply *preview,
                    const struct admin_reply *status)
{
    struct remainder rest = reckon(preview, status);
    struct buffer text = {0};

    buffer_printf(&text, "That leaves %zu data node%s, with room for %s, to hold up to %s.\n",
                  rest.nodes, print_plural(rest.nodes), print_size(rest.capacity_bytes).text,
                  print_size(rest.data.bytes * rest.copies).text);
    print_and_free(&text);
    if (rest.copies < map_copies_wanted(status->map))
        invocation_say(invocation,
                       "warning: that is fewer copies of each item: %zu in place of %zu",
                       rest.copies, map_copies_wanted(status->map));
    if (rest.fits)
        return false;
    invocation_say(invocation, "warning: the data may not fit: %s",
                   !rest.evicts       ? "under -M the drain then waits until a node is added"
                   : rest.is_evicting ? "the cache is full already, and would evict the rest"
                                      : "the drain then waits until a node is added or, with "
                                        "--yes, evicts the rest");
    return rest.evicts;
}

/* Fails if the manager would refuse the drain. */
static bool look_ahead(struct console *console, const struct admin_request *request,
                       bool *would_evict, struct error *error)
{
    struct admin_reply preview;
    struct admin_reply status;

    if (!console_ask(console, request, &preview, error))
        return false;

    bool answered =
        console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &status, error);
    if (answered) {
        *would_evict = status.from_manager && explain(console->invocation, &preview, &status);
        admin_reply_free(&status);
    }
    admin_reply_free(&preview);
    return answered;
}

static int drain(struct console *console, struct admin_request *request)
{
    const struct invocation *invocation = console->invocation;
    bool waits = !invocation_has(invocation, &NO_WAIT);
    bool would_evict = false;
    struct error error;

    if (!look_ahead(console, request, &would_evict, &error))
        return invocation_fail(invocation, &error);
    if (invocation_has(invocation, &DRY_RUN))
        return EXIT_SUCCESS;
    request->dry_run = false;
    request->accepts_loss = invocation_has(invocation, &YES);
    if (would_evict && !request->accepts_loss && isatty(STDIN_FILENO)) {
        request->accepts_loss = retire_is_confirmed("Type yes to evict what does not fit: ");
        if (!request->accepts_loss)
            return invocation_fail(invocation,
                                   &(struct error){"nothing was changed; --yes goes ahead"});
    }
    return retire_carry_out(console, request, waits,
                            waits ? "is drained and removed. Its data directory can be deleted."
                                  : "is draining; `fawnd status` shows its progress.");
}

/* An older release hangs up on a cancellation, so first look for such a node in the status. */
static int cancel(struct console *console, struct admin_request *request)
{
    struct admin_reply reply;
    struct error error;

    if (!console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, &error))
        return invocation_fail(console->invocation, &error);

    bool is_old = false;
    for (size_t i = 0; i < reply.node_count; i++)
        is_old |= reply.nodes[i].used_bytes > 0 && !room_is_known(&reply.nodes[i].room);
    admin_reply_free(&reply);
    if (is_old)
        return invocation_fail(console->invocation,
                               &(struct error){"some nodes run a release that cannot cancel a "
                                               "drain; upgrade them first"});
    request->verb = ADMIN_CANCEL_DRAIN;
    request->dry_run = false;
    return retire_carry_out(console, request, false, "is not draining, and stays in the cluster.");
}

static int send_request(struct console *console)
{
    const struct invocation *invocation = console->invocation;
    struct admin_request request = {.verb = ADMIN_DRAIN, .dry_run = true};
    const char *complaint = retire_name_nodes(invocation, &request);
    bool cancels = invocation_has(invocation, &CANCEL);

    if (cancels && invocation_has(invocation, &DRY_RUN))
        complaint = "--cancel cannot be tried with --dry-run";
    if (complaint != NULL)
        return invocation_misuse(invocation, complaint);
    if (console->peers == NULL)
        console->peers = invocation->words[0];
    return cancels ? cancel(console, &request) : drain(console, &request);
}

static int run(const struct invocation *invocation)
{
    return console_run(invocation, invocation_value(invocation, &PEER), send_request);
}

const struct subcommand subcommand_drain = {
    .name = "drain",
    .summary = "move a node's data off, then remove it",
    .usage =
        "Usage: fawnd drain NODE... [OPTION]...\n"
        "Moves the nodes' data to the others, then removes them, and they exit. If the others\n"
        "lack room, it asks at a terminal before it evicts. Otherwise, without --yes, only a\n"
        "cache that is already evicting does so; any other waits for a node to be "
        "added.\n" RETIRE_NODE_HELP,
    .options = {&PEER, &DRY_RUN, &NO_WAIT, &YES, &CANCEL, &console_option_secret},
    .examples = "  fawnd drain 10.0.0.4:11311 --dry-run\n"
                "  fawnd drain 10.0.0.4:11311\n"
                "  fawnd drain 10.0.0.4:11311 --cancel\n",
    .run = run,
};
