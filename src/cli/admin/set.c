/* `fawnd set`. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "cli/admin/console.h"
#include "cli/admin/forecast.h"
#include "cli/admin/moves.h"
#include "cli/options/quantity.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"
#include "cluster/protocol/message.h"
#include "item/decimal.h"

static const struct subcommand_option PEER = {"peer", "HOST:PORT",
                                              "the peer address of a running node"};
static const struct subcommand_option DRY_RUN = {"dry-run", NULL, "only say what it would do"};
static const struct subcommand_option NO_WAIT = {"no-wait", NULL,
                                                 "return before the copies are made or dropped"};
static const struct subcommand_option YES = {"yes", NULL,
                                             "do not ask, and evict if the copies do not fit"};

static const struct admin_request STATUS = {.verb = ADMIN_STATUS};

enum risk {
    RISK_NONE,
    RISK_FEWER_COPIES, /* asked about at a terminal */
    RISK_EVICTS_MORE,  /* likewise */
    RISK_NO_ROOM,      /* without a terminal, it needs --yes */
};

struct setting_change {
    struct console *console;
    struct admin_request request;
    uint64_t shown_epoch; /* of a map that had the value, or 0 */
    uint64_t printed_ms;
    bool is_done;
};

static bool parse_request(char *const *words, struct admin_request *request, struct error *error)
{
    const char *name = words[0];
    uint64_t value;

    while (request->setting < SETTING_KINDS &&
           strcmp(name, setting_rules[request->setting].name) != 0)
        request->setting++;
    if (request->setting == SETTING_KINDS)
        return error_set(error, "the settings are replicas, min-replicas and failure-timeout");
    if (request->setting == SETTING_FAILURE_TIMEOUT
            ? !quantity_parse_duration(words[1], 1, &value)
            : !decimal_parse(slice_of_string(words[1]), &value))
        return setting_explain_range(request->setting, error);
    request->value = (uint32_t)value;
    return setting_check(request->setting, value, error);
}

/* An older release hangs up on ADMIN_SET, with no word of why. As the manager, it reports the
 * release of no node. */
static bool check_manager(const struct admin_reply *status, struct error *error)
{
    const struct map_node *manager = map_manager(status->map);

    for (size_t i = 0; i < status->node_count; i++)
        if (status->nodes[i].release >= RELEASE_FAILURE_TIMEOUT)
            return true;
    return error_set(error,
                     "the manager at %s runs an older release, which cannot change a setting; "
                     "upgrade it first",
                     manager->peer_address);
}

static enum risk explain_room(const struct invocation *invocation, struct forecast forecast)
{
    if (forecast.fits)
        return RISK_NONE;
    invocation_say(invocation, "warning: the copies may not fit: %s",
                   !forecast.evicts       ? "under -M they would wait until a node is added"
                   : forecast.is_evicting ? "the cache is full already, and would evict for them"
                                          : "add a node first, or let items be evicted for them");
    return forecast.evicts && forecast.is_evicting ? RISK_EVICTS_MORE : RISK_NO_ROOM;
}

static enum risk explain_replicas(const struct invocation *invocation,
                                  const struct admin_reply *status, uint32_t replicas)
{
    struct forecast forecast = forecast_room(status, status, replicas);
    size_t copies = map_copies_wanted(status->map);
    struct buffer text = {0};

    buffer_printf(&text, "That is up to %s, on %zu data node%s with room for %s.\n",
                  print_size(forecast.data.bytes * forecast.copies).text, forecast.nodes,
                  print_plural(forecast.nodes), print_size(forecast.capacity_bytes).text);
    print_and_free(&text);
    if (forecast.nodes < replicas)
        invocation_say(invocation,
                       "warning: each item gets only %zu of its %u copies until more data nodes "
                       "are up",
                       forecast.nodes, replicas);
    if (replicas >= copies)
        return forecast.copies > copies ? explain_room(invocation, forecast) : RISK_NONE;
    invocation_say(invocation, "warning: that is fewer copies of each item: %u in place of %zu%s",
                   replicas, copies, replicas == 1 ? ", so a lost node takes its items along" : "");
    return RISK_FEWER_COPIES;
}

/* Says what the change would cost. */
static enum risk explain(const struct invocation *invocation, const struct admin_request *request,
                         const struct admin_reply *status)
{
    struct map_settings next = map_get_settings(status->map);
    const uint32_t *values = next.values;

    next.values[request->setting] = request->value;
    if (request->setting != SETTING_FAILURE_TIMEOUT && values[SETTING_MIN_REPLICAS] > 1 &&
        values[SETTING_MIN_REPLICAS] == values[SETTING_REPLICAS])
        invocation_say(invocation, "warning: with replicas equal to min-replicas, a node that is "
                                   "down or restarting stops the writes to its ranges");
    if (request->setting == SETTING_FAILURE_TIMEOUT)
        (void)dprintf(STDOUT_FILENO,
                      "A node that freezes holds its requests up for %u ms, in place of %u. They "
                      "fail if that is longer than --request-timeout.\n",
                      request->value, status->map->failure_timeout_ms);
    if (request->setting == SETTING_REPLICAS)
        return explain_replicas(invocation, status, request->value);
    if (values[SETTING_MIN_REPLICAS] >= status->map->min_replicas)
        return RISK_NONE;
    invocation_say(invocation,
                   "warning: after a failure, a write may be acknowledged by only %u node%s",
                   request->value, print_plural(request->value));
    return RISK_FEWER_COPIES;
}

/* Fails if the manager would refuse the change. */
static bool look_ahead(struct setting_change *change, enum risk *risk, struct error *error)
{
    struct console *console = change->console;
    struct admin_reply status;
    struct admin_reply preview;

    if (!console_ask(console, &STATUS, &status, error))
        return false;

    bool is_allowed = (status.from_manager ||
                       error_set(error, "the manager at %s does not answer; see `fawnd status`",
                                 map_manager(status.map)->peer_address)) &&
                      check_manager(&status, error) &&
                      console_ask_manager(console, &change->request, &preview, error);
    if (is_allowed) {
        admin_reply_free(&preview);
        *risk = explain(console->invocation, &change->request, &status);
    }
    admin_reply_free(&status);
    return is_allowed;
}

static bool agree(struct setting_change *change, enum risk risk, struct error *error)
{
    bool is_confirmed = invocation_has(change->console->invocation, &YES);
    bool asks = !is_confirmed && risk != RISK_NONE && isatty(STDIN_FILENO);

    if (asks)
        is_confirmed = console_confirm("Type yes to go ahead: ");
    change->request.dry_run = false;
    change->request.accepts_loss = is_confirmed && change->request.setting == SETTING_REPLICAS &&
                                   change->request.value >= change->console->map->replicas;
    return is_confirmed || (!asks && risk != RISK_NO_ROOM) ||
           error_set(error, "nothing was changed; --yes goes ahead");
}

/* Splits and merges can wait for ever on a node that is down. */
static bool has_settled(const struct map *map)
{
    return map_count_resizing(map) == 0 && (!map->moves_pending || map_health(map).nodes_down > 0);
}

/* The manager keeps a request only in memory until the map shows it, and leave to evict never gets
 * there. So a new manager has to be asked again. */
static bool repeat(struct setting_change *change, struct error *error)
{
    struct admin_reply reply;

    if (!console_try(change->console, &change->request, &reply, error))
        return false;
    admin_reply_free(&reply);
    return true;
}

/* Takes a status from the manager. Returns false if the change has failed. */
static bool follow(struct setting_change *change, const struct admin_reply *status,
                   struct error *error)
{
    const struct admin_request *request = &change->request;
    uint32_t value = map_get_settings(status->map).values[request->setting];
    uint64_t now_ms = clock_steady_ms(&clock_system);

    if (value != request->value && change->shown_epoch != 0 &&
        status->map->epoch > change->shown_epoch)
        return error_set(error, "meanwhile %s was changed to %u",
                         setting_rules[request->setting].name, value);
    if (value != request->value)
        return check_manager(status, error);
    change->shown_epoch = status->map->epoch;
    change->is_done = request->setting != SETTING_REPLICAS || has_settled(status->map) ||
                      invocation_has(change->console->invocation, &NO_WAIT);
    if (change->is_done || now_ms - change->printed_ms < MOVES_PRINT_EVERY_MS)
        return true;
    moves_print(status, map_count_resizing(status->map), "set");
    change->printed_ms = now_ms;
    if (request->accepts_loss && moves_wait_for_room(status) && check_manager(status, error))
        (void)repeat(change, error);
    return true;
}

static bool await_change(struct setting_change *change, struct error *error)
{
    uint64_t heard_ms = change->printed_ms = clock_steady_ms(&clock_system);
    struct admin_reply status;

    while (clock_steady_ms(&clock_system) - heard_ms < CONSOLE_SILENCE_MAX_MS) {
        console_pause(change->console, CONSOLE_POLL_MS);
        if (!console_try(change->console, &STATUS, &status, error))
            continue;

        bool is_managed = status.from_manager;
        bool has_failed = is_managed && !follow(change, &status, error);
        admin_reply_free(&status);
        if (has_failed || change->is_done)
            return !has_failed;
        error_set(error, "the manager does not answer, or cannot store the map");
        if (is_managed && change->shown_epoch != 0)
            heard_ms = clock_steady_ms(&clock_system);
        else if (is_managed)
            (void)repeat(change, error);
    }
    return error_wrap(error,
                      "the order was given, but its end cannot be seen (try `fawnd status`)");
}

static void print_outcome(const struct admin_request *request, const struct map *map)
{
    const struct setting_rule *rule = &setting_rules[request->setting];
    struct buffer text = {0};

    buffer_printf(&text, "The setting %s is now %u%s", rule->name, request->value, rule->unit);
    if (request->setting == SETTING_REPLICAS && !has_settled(map))
        buffer_printf(&text, "; `fawnd status` shows the progress of its ranges");
    else if (request->setting == SETTING_REPLICAS && map_health(map).state >= CLUSTER_DEGRADED)
        buffer_printf(&text, "; some ranges wait for nodes that are down");
    buffer_printf(&text, ".\n");
    print_and_free(&text);
}

static bool carry_out(struct setting_change *change, struct error *error)
{
    struct admin_reply accepted;

    if (!console_ask_manager(change->console, &change->request, &accepted, error))
        return false;
    admin_reply_free(&accepted);
    if (!await_change(change, error))
        return false;
    print_outcome(&change->request, change->console->map);
    return true;
}

static int set(struct console *console)
{
    const struct invocation *invocation = console->invocation;
    struct setting_change change = {.console = console,
                                    .request = {.verb = ADMIN_SET, .dry_run = true}};
    enum risk risk = RISK_NONE;
    struct error error;

    if (invocation->word_count != 2)
        return invocation_misuse(invocation, "give one setting and its value, as in `fawnd set "
                                             "replicas 3 --peer HOST:PORT`");
    if (!parse_request(invocation->words, &change.request, &error))
        return invocation_misuse(invocation, error.text);
    if (console->peers == NULL)
        return invocation_misuse(invocation, "give --peer, a running node to ask (a lone node has "
                                             "no peer address, and always keeps one copy)");
    if (!look_ahead(&change, &risk, &error))
        return invocation_fail(invocation, &error);
    if (invocation_has(invocation, &DRY_RUN) ||
        (agree(&change, risk, &error) && carry_out(&change, &error)))
        return EXIT_SUCCESS;
    return invocation_fail(invocation, &error);
}

static int run(const struct invocation *invocation)
{
    return console_run(invocation, invocation_value(invocation, &PEER), set);
}

const struct subcommand subcommand_set = {
    .name = "set",
    .summary = "change a running cluster's replicas or timeout",
    .usage = "Usage: fawnd set SETTING VALUE --peer HOST:PORT [OPTION]...\n"
             "Changes a setting of the whole cluster while it serves. It outlasts restarts.\n"
             "  replicas N          copies of each item; waits until they are made or dropped\n"
             "  min-replicas N      fewest copies that take a write\n"
             "  failure-timeout MS  how long a silent node is waited for\n"
             "At a terminal it asks before it lowers either number, or evicts. More copies that\n"
             "do not fit need --yes, unless the cache is already evicting.\n",
    .options = {&PEER, &DRY_RUN, &NO_WAIT, &YES, &console_option_secret},
    .examples = "  fawnd set replicas 2 --peer 10.0.0.1:11311 --dry-run\n"
                "  fawnd set min-replicas 2 --config /etc/fawnd.conf\n",
    .run = run,
};
