#include "cli/console.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>

#include "base/clock.h"
#include "server/call.h"
#include "server/doorbell.h"

enum {
    CALL_TIMEOUT_MS = 5000,
    BUSY_PATIENCE_MS = 4000,
    REDIRECTS_MAX = 4,
};

enum {
    OPTION_PEER = 'p',
    OPTION_SECRET = 's',
    OPTION_HELP = 'h',
};

void console_quote(struct buffer *text, const char *words)
{
    for (const unsigned char *at = (const unsigned char *)words; *at != '\0'; at++) {
        if (*at < ' ' || *at == 0x7f)
            buffer_printf(text, "\\x%02x", *at);
        else
            encode_u8(text, *at);
    }
}

bool console_print(struct buffer *text)
{
    struct slice bytes = buffer_slice(text);
    bool written = bytes.length == 0 || fwrite(bytes.bytes, bytes.length, 1, stdout) == 1;

    buffer_free(text);
    return fflush(stdout) == 0 && written;
}

int console_fail(const struct console *console, const struct error *error)
{
    struct buffer line = {0};

    console_quote(&line, error->text);
    encode_u8(&line, 0);
    (void)fprintf(stderr, "fawnd %s: %s\n", console->name, line.memory);
    buffer_free(&line);
    return EXIT_FAILURE;
}

int console_misuse(const struct console *console, const char *complaint)
{
    struct error error;

    error_set(&error, "%s; see `fawnd %s --help`", complaint, console->name);
    console_fail(console, &error);
    return EX_USAGE;
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    *(bool *)context = true;
}

/* Runs the loop for so long, or until the call ends if there is one. */
static void run_loop(struct console *console, uint32_t duration_ms, const struct call *call)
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

static bool call_node(struct console *console, const char *address,
                      const struct admin_request *request, struct admin_reply *reply,
                      struct error *error)
{
    struct call call = {.request = request, .reply = reply, .error = error};

    call_start(&call, transport_network(console->transport), address);
    run_loop(console, CALL_TIMEOUT_MS, &call);
    call_hang_up(&call);
    return call.answered || error_wrap(error, "cannot ask %s", address);
}

/* If the manager cannot be reached from here, a status makes do with the first node's map, and an
 * order counts as busy: the node may be about to notice that the manager is gone. */
static void follow_redirects(struct console *console, const struct admin_request *request,
                             struct admin_reply *reply)
{
    for (int hops = 0; reply->outcome == ADMIN_REDIRECT; hops++) {
        struct admin_reply next;
        struct error error = {"the nodes do not agree on who is the manager"};

        if (hops < REDIRECTS_MAX && call_node(console, reply->text.text, request, &next, &error)) {
            admin_reply_free(reply);
            *reply = next;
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
        if (reply->outcome != ADMIN_BUSY || clock_steady_ms(&clock_system) >= deadline_ms)
            return accept_reply(console, reply, error);
        admin_reply_free(reply);
        console_pause(console, CONSOLE_POLL_MS);
    }
    return false;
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

static int run_connected(const struct console_command *command, struct console *console,
                         const char *secret_file)
{
    struct error error = {"cannot make an event loop"};

    console->base = event_base_new();
    if (console->base != NULL && secret_file != NULL)
        console->secret = secret_load(secret_file, &error);
    if (console->base != NULL && (secret_file == NULL || console->secret != NULL))
        console->transport = transport_open(console->base, console->secret, NULL, &error);

    int status = console->transport != NULL ? command->run(console) : console_fail(console, &error);
    map_release(console->map);
    transport_free(console->transport);
    secret_free(console->secret);
    if (console->base != NULL)
        event_base_free(console->base);
    return status;
}

static int refuse_option(const struct console *console, int option, const char *word)
{
    struct error complaint;

    error_set(&complaint, option == ':' ? "%s needs a value" : "%s is not one of its options",
              word);
    return console_misuse(console, complaint.text);
}

int console_main(const struct console_command *command, int argc, char **argv)
{
    static const struct option options[] = {
        {"peer", required_argument, NULL, OPTION_PEER},
        {"cluster-secret-file", required_argument, NULL, OPTION_SECRET},
        {"help", no_argument, NULL, OPTION_HELP},
        {"json", no_argument, NULL, CONSOLE_JSON},
        {"yes", no_argument, NULL, CONSOLE_YES},
        {"dry-run", no_argument, NULL, CONSOLE_DRY_RUN},
        {"no-wait", no_argument, NULL, CONSOLE_NO_WAIT},
        {0},
    };
    struct console console = {.name = argv[0]};
    const char *secret_file = NULL;

    for (int option; (option = getopt_long(argc, argv, ":h", options, NULL)) != -1;) {
        if (option == OPTION_HELP)
            return fputs(command->help, stdout) == EOF ? EXIT_FAILURE : EXIT_SUCCESS;
        if (option == OPTION_PEER)
            console.peers = optarg;
        else if (option == OPTION_SECRET)
            secret_file = optarg;
        else if (option <= CONSOLE_NO_WAIT && (command->flags & (unsigned)option) != 0)
            console.flags |= (unsigned)option;
        else
            return refuse_option(&console, option, argv[optind - 1]);
    }
    console.words = argv + optind;
    console.word_count = (size_t)(argc - optind);
    return run_connected(command, &console, secret_file);
}
