#include "cli/admin/console.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "net/address.h"
#include "net/doorbell.h"
#include "peer/call.h"

enum {
    CALL_TIMEOUT_MS = 5000,
    BUSY_PATIENCE_MS = 4000,
    REDIRECTS_MAX = 4,
};

const struct subcommand_option console_option_secret = {"cluster-secret-file", "FILE",
                                                        "as the nodes have it"};

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    *(bool *)context = true;
}

/* Runs the loop for so long, or until the call ends if there is one. */
static void run_loop(struct console *console, uint32_t duration_ms, const struct admin_call *call)
{
    struct event timer;
    bool expired = false;

    evtimer_assign(&timer, console->base, on_timer, &expired);
    timer_arm(&timer, duration_ms);
    while (!expired && (call == NULL || call->link != NULL) &&
           event_base_loop(console->base, EVLOOP_ONCE) == 0)
        continue;
    event_del(&timer);
}

void console_pause(struct console *console, uint32_t duration_ms)
{
    run_loop(console, duration_ms, NULL);
}

bool console_confirm(const char *question)
{
    char answer[16];

    (void)fputs(question, stderr);
    return fgets(answer, sizeof answer, stdin) != NULL && strcmp(answer, "yes\n") == 0;
}

static size_t count_addresses(const char *address)
{
    struct endpoint endpoint;
    struct address_list list;
    struct error error;

    return endpoint_parse(address, &endpoint, &error) && endpoint_resolve(&endpoint, &list, &error)
               ? list.count
               : 1;
}

/* A call that fails puts the address that it reached behind the name's others. */
static bool call_node(struct console *console, const char *address,
                      const struct admin_request *request, struct admin_reply *reply,
                      struct error *error)
{
    struct admin_call call = {.request = request, .reply = reply, .error = error};
    size_t tries = 0;

    do {
        admin_call_start(&call, transport_network(console->transport), address);
        run_loop(console, CALL_TIMEOUT_MS, &call);
        admin_call_hang_up(&call);
    } while (!call.answered && ++tries < count_addresses(address));
    return call.answered || error_wrap(error, "cannot ask %s", address);
}

/* If the manager cannot be reached from here, a status uses the first node's map, and a drain or
 * forget counts as busy: the node may be about to notice that the manager is gone. */
static void follow_redirects(struct console *console, const struct admin_request *request,
                             struct admin_reply *reply)
{
    for (int hops = 0; reply->outcome == ADMIN_REDIRECT; hops++) {
        struct admin_reply next;
        struct error error = {"the nodes do not agree on who is the manager"};

        if (hops < REDIRECTS_MAX && call_node(console, reply->text.text, request, &next, &error)) {
            admin_reply_follow(reply, &next);
        } else {
            bool makes_do = request->verb == ADMIN_STATUS && reply->map != NULL;
            reply->outcome = makes_do ? ADMIN_DONE : ADMIN_BUSY;
            reply->text = error;
        }
    }
}

static bool call_peers(struct console *console, const struct admin_request *request,
                       struct admin_reply *reply, struct error *error)
{
    char address[LINK_ADDRESS_BYTES];

    for (const char *at = console->peers;; at++) {
        size_t length = strcspn(at, ",");

        (void)snprintf(address, sizeof address, "%.*s", (int)length, at);
        if (call_node(console, address, request, reply, error))
            return true;
        at += length;
        if (*at == '\0')
            return false;
    }
}

/* A silent manager has kept the answer waiting for seconds, and the node may know better by now. */
static void refresh_status(struct console *console, const struct admin_request *request,
                           struct admin_reply *reply)
{
    struct admin_reply fresh;
    struct error error;

    if (!call_peers(console, request, &fresh, &error))
        return;
    admin_reply_free(reply);
    *reply = fresh;
    if (reply->outcome == ADMIN_REDIRECT && reply->map != NULL)
        reply->outcome = ADMIN_DONE;
}

static bool accept_reply(struct console *console, struct admin_reply *reply, struct error *error)
{
    if (reply->outcome == ADMIN_DONE) {
        map_assign(&console->map, reply->map);
        return true;
    }
    *error = reply->text;
    admin_reply_free(reply);
    return false;
}

bool console_ask(struct console *console, const struct admin_request *request,
                 struct admin_reply *reply, struct error *error)
{
    uint64_t deadline_ms = clock_steady_ms(&clock_system) + BUSY_PATIENCE_MS;

    while (call_peers(console, request, reply, error)) {
        follow_redirects(console, request, reply);
        if (request->verb == ADMIN_STATUS && !reply->from_manager && reply->viewpoint.hears_manager)
            refresh_status(console, request, reply);
        if (reply->outcome != ADMIN_BUSY || clock_steady_ms(&clock_system) >= deadline_ms)
            return accept_reply(console, reply, error);
        admin_reply_free(reply);
        console_pause(console, CONSOLE_POLL_MS);
    }
    return false;
}

bool console_ask_manager(struct console *console, const struct admin_request *request,
                         struct admin_reply *reply, struct error *error)
{
    struct map_node manager = *map_manager(console->map);
    const char *peers = console->peers;

    console->peers = manager.peer_address;
    bool answered = console_ask(console, request, reply, error);
    console->peers = peers;
    return answered;
}

bool console_try(struct console *console, const struct admin_request *request,
                 struct admin_reply *reply, struct error *error)
{
    const struct map *map = console->map;
    bool answered = call_node(console, map_manager(map)->peer_address, request, reply, error);

    for (size_t i = 0; i < map->node_count && !answered; i++)
        answered = !map->nodes[i].down && map->nodes[i].id != map->manager_id &&
                   call_node(console, map->nodes[i].peer_address, request, reply, error);
    if (!answered)
        return false;
    follow_redirects(console, request, reply);
    return accept_reply(console, reply, error);
}

bool console_open(struct console *console, const struct invocation *invocation, const char *peers)
{
    const char *secret_file = invocation_value(invocation, &console_option_secret);
    struct error error = {"cannot make an event loop"};

    *console = (struct console){.invocation = invocation,
                                .peers = peers != NULL ? peers : invocation->configured_peer,
                                .base = event_base_new()};
    if (console->base != NULL && secret_file != NULL)
        console->secret = secret_load(secret_file, &error);
    if (console->base != NULL && (secret_file == NULL || console->secret != NULL))
        console->transport = transport_open(console->base, console->secret, NULL, &error);
    if (console->transport == NULL)
        invocation_say(invocation, "%s", error.text);
    return console->transport != NULL;
}

void console_close(struct console *console)
{
    map_release(console->map);
    transport_free(console->transport);
    secret_free(console->secret);
    if (console->base != NULL)
        event_base_free(console->base);
}

int console_run(const struct invocation *invocation, const char *peers,
                int (*run)(struct console *console))
{
    struct console console;
    int status = console_open(&console, invocation, peers) ? run(&console) : EXIT_FAILURE;

    console_close(&console);
    return status;
}
