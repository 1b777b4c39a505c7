/* A load for memcached servers on loopback, light enough that one core of it saturates one core of
 * server. Each connection sends a batch, and waits for all of its answers. Every hit is checked
 * against its key. Prints one line of JSON, at the end or on SIGTERM. */
#include <err.h>
#include <getopt.h>
#include <inttypes.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <time.h>

#include "base/memory.h"
#include "bench/wire.h"
#include "bench/workload.h"

enum {
    EVENTS_MAX = 64,
    HISTOGRAM_US = 1000000,
    POLL_MS = 100,
    SILENCE_MAX_SECONDS = 30,
};

/* Name, option, default, least, most, meaning. */
#define SETTINGS(X)                                                                                \
    X(CONNECTIONS, "connections", 32, 1, 10000, "spread over the ports")                           \
    X(DEPTH, "depth", 1, 1, BATCH_KEYS_MAX, "requests in a batch")                                 \
    X(MULTI_GET, "multi-get", 1, 1, BATCH_KEYS_MAX, "keys in a get")                               \
    X(KEYS, "keys", 1e6, 1, 1e11, "how many, of 16 bytes each")                                    \
    X(FIRST_KEY, "first-key", 0, 0, 1e11, "the number of the first")                               \
    X(VALUE_BYTES, "value-bytes", 256, KEY_BYTES, 1 << 24, "of every value")                       \
    X(SET_PERCENT, "set-percent", 0, 0, 100, "of the requests; the rest are gets")                 \
    X(SCAN_PERCENT, "scan-percent", 0, 0, 100, "of keys that are asked for only once")             \
    X(ZIPF, "zipf", 0, 0, 10, "the exponent of the keys' popularity, but not 1")                   \
    X(SECONDS, "seconds", 3600, 0, 86400, "stop after this long")                                  \
    X(REQUESTS, "requests", 1e15, 1, 1e15, "or after this many")                                   \
    X(RATE, "rate", 0, 0, 1e9, "requests a second; 0 is as fast as they are answered")             \
    X(SEED, "seed", 1, 0, 1e15, "of the random choices")                                           \
    X(FILL, "fill", 0, 0, 1, "1: set each key once, and stop")                                     \
    X(REFILL, "refill", 0, 0, 1, "1: set each key that misses")                                    \
    X(TIME_SETS, "time-sets", 1, 0, 1, "0: percentiles skip batches that start with a set")        \
    X(TLS, "tls", 0, 0, 1, "1: speak TLS, and trust any certificate")

#define AS_NAME(name, ...) name,
#define AS_ROW(name, ...) {__VA_ARGS__},
#define AS_OPTION(name, option, ...) {option, required_argument, NULL, name},

enum { SETTINGS(AS_NAME) SETTING_COUNT };

static struct setting {
    const char *option;
    double value, least, most;
    const char *meaning;
} settings[] = {SETTINGS(AS_ROW)};

struct connection {
    struct wire wire;
    bool is_waiting; /* for the answers to its batch */
    bool is_blocked; /* with some of the batch unsent */
    bool is_finished;
    double due_at; /* when the batch should have been sent: a stall delays those behind it too */
    double sent_at;
    struct batch batch;
};

struct load {
    struct workload workload;
    struct connection *connections;
    size_t connection_count;
    size_t unfinished;
    int poller;
    double interval; /* between a connection's batches, or 0 */
    double ends_at;
    double longest_wait;
    uint64_t batches;
    uint32_t batches_by_us[HISTOGRAM_US + 1];
};

static volatile sig_atomic_t is_interrupted;

static void interrupt(int signal_number)
{
    is_interrupted = signal_number;
}

static double now_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void watch(struct load *load, struct connection *connection, int operation)
{
    struct epoll_event event = {.events = EPOLLIN | (connection->is_blocked ? EPOLLOUT : 0),
                                .data.ptr = connection};

    if (epoll_ctl(load->poller, operation, connection->wire.socket, &event) != 0)
        err(EXIT_FAILURE, "cannot watch a socket");
}

static void send_output(struct load *load, struct connection *connection)
{
    bool is_blocked = !wire_send(&connection->wire);

    if (is_blocked != connection->is_blocked) {
        connection->is_blocked = is_blocked;
        watch(load, connection, EPOLL_CTL_MOD);
    }
}

static void start_batch_if_due(struct load *load, struct connection *connection, double now)
{
    if (connection->is_waiting || connection->is_finished || now < connection->due_at)
        return;
    if (now >= load->ends_at || is_interrupted ||
        !workload_ask(&load->workload, &connection->batch, &connection->wire.output)) {
        connection->is_finished = true;
        load->unfinished--;
        return;
    }
    connection->is_waiting = true;
    connection->sent_at = now_seconds();
    if (load->interval == 0)
        connection->due_at = connection->sent_at;
    send_output(load, connection);
}

static void record_wait(struct load *load, const struct connection *connection, double now)
{
    load->longest_wait = fmax(load->longest_wait, now - connection->sent_at);
    if (settings[TIME_SETS].value == 0 && connection->batch.is_set[0])
        return;
    load->batches++;
    load->batches_by_us[min_u64((uint64_t)((now - connection->due_at) * 1e6), HISTOGRAM_US)]++;
}

static void take_answers(struct load *load, struct connection *connection)
{
    wire_receive(&connection->wire);
    if (!connection->is_waiting ||
        !workload_check(&load->workload, &connection->batch, &connection->wire.input))
        return;

    double now = now_seconds();
    record_wait(load, connection, now);
    connection->is_waiting = false;
    connection->due_at += load->interval;
    start_batch_if_due(load, connection, now);
}

/* A paced load spins, since a timer would add its own lateness to the server's. */
static void run(struct load *load)
{
    double heard_at = now_seconds();
    bool is_paced = load->interval > 0;

    for (bool is_first = true; load->unfinished > 0; is_first = false) {
        struct epoll_event events[EVENTS_MAX];
        double now = now_seconds();

        for (size_t i = 0; (is_paced || is_first) && i < load->connection_count; i++)
            start_batch_if_due(load, &load->connections[i], now);
        int count = epoll_wait(load->poller, events, EVENTS_MAX, is_paced ? 0 : POLL_MS);
        for (int i = 0; i < count; i++) {
            if (events[i].events & EPOLLOUT)
                send_output(load, events[i].data.ptr);
            if (events[i].events != EPOLLOUT)
                take_answers(load, events[i].data.ptr);
            heard_at = now;
        }
        if (now - heard_at > SILENCE_MAX_SECONDS + load->interval)
            errx(EXIT_FAILURE, "no answer for %d s", SILENCE_MAX_SECONDS);
    }
}

static size_t percentile_us(const struct load *load, double share)
{
    uint64_t seen = 0;

    for (size_t us = 0; us < HISTOGRAM_US; us++) {
        seen += load->batches_by_us[us];
        if ((double)seen >= share * (double)load->batches)
            return us;
    }
    return HISTOGRAM_US;
}

static void report(const struct load *load, double seconds)
{
    const struct workload *done = &load->workload;

    printf("{\"requests\":%" PRIu64 ",\"seconds\":%.6f,\"hits\":%" PRIu64 ",\"misses\":%" PRIu64
           ",\"stored\":%" PRIu64 ",\"errors\":%" PRIu64 ",\"wrong\":%" PRIu64
           ",\"p50_us\":%zu,\"p99_us\":%zu,\"p999_us\":%zu,\"longest_us\":%.0f}\n",
           done->requests, seconds, done->hits, done->misses, done->stored, done->errors,
           done->wrong, percentile_us(load, 0.5), percentile_us(load, 0.99),
           percentile_us(load, 0.999), load->longest_wait * 1e6);
}

static _Noreturn void usage(void)
{
    fputs("Usage: mcload [--OPTION NUMBER]... text|meta|binary PORT...\n", stderr);
    for (size_t i = 0; i < SETTING_COUNT; i++)
        fprintf(stderr, "  --%-13s %-6g %s\n", settings[i].option, settings[i].value,
                settings[i].meaning);
    exit(2);
}

static double parse_number(const char *name, const char *text, double least, double most)
{
    char *end;
    double number = strtod(text, &end);

    if (end == text || *end != '\0' || !(number >= least && number <= most))
        errx(2, "%s must be from %g to %g, not '%s'", name, least, most, text);
    return number;
}

static void parse_options(int argc, char **argv)
{
    static const struct option options[] = {SETTINGS(AS_OPTION){0}};

    for (int found; (found = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        if (found >= SETTING_COUNT)
            usage();
        struct setting *setting = &settings[found];
        setting->value = parse_number(setting->option, optarg, setting->least, setting->most);
    }
    if (argc - optind < 2 || dialect_named(argv[optind]) == NULL || settings[ZIPF].value == 1)
        usage();
    if (settings[DEPTH].value * settings[MULTI_GET].value > BATCH_KEYS_MAX)
        errx(2, "a batch holds at most %d keys", BATCH_KEYS_MAX);
}

static struct workload make_workload(const char *protocol)
{
    bool fills = settings[FILL].value != 0;

    return (struct workload){
        .dialect = dialect_named(protocol),
        .depth = (size_t)settings[DEPTH].value,
        .keys_per_get = (size_t)settings[MULTI_GET].value,
        .value_bytes = (size_t)settings[VALUE_BYTES].value,
        .first_key = (uint64_t)settings[FIRST_KEY].value,
        .key_count = (uint64_t)settings[KEYS].value,
        .requests_max = (uint64_t)settings[fills ? KEYS : REQUESTS].value,
        .set_share = settings[SET_PERCENT].value / 100,
        .scan_share = settings[SCAN_PERCENT].value / 100,
        .zipf = settings[ZIPF].value,
        .fills = fills,
        .refills = settings[REFILL].value != 0,
        .random = {(uint64_t)settings[SEED].value},
    };
}

static void connect_all(struct load *load, char **ports, size_t port_count)
{
    SSL_CTX *tls = settings[TLS].value != 0 ? SSL_CTX_new(TLS_client_method()) : NULL;

    load->poller = epoll_create1(0);
    load->connection_count = load->unfinished = (size_t)settings[CONNECTIONS].value;
    load->connections = memory_zeroed(load->connection_count, sizeof *load->connections);
    for (size_t i = 0; i < load->connection_count; i++) {
        double port = parse_number("a port", ports[i % port_count], 1, UINT16_MAX);
        wire_open(&load->connections[i].wire, (uint16_t)port, tls);
        watch(load, &load->connections[i], EPOLL_CTL_ADD);
    }
    SSL_CTX_free(tls);
}

/* Staggers the connections, so that a paced load is even. */
static void schedule(struct load *load, double start)
{
    double gap = settings[RATE].value > 0 ? settings[DEPTH].value / settings[RATE].value : 0;

    load->interval = gap * (double)load->connection_count;
    load->ends_at = start + settings[SECONDS].value;
    for (size_t i = 0; i < load->connection_count; i++)
        load->connections[i].due_at = start + gap * (double)i;
}

int main(int argc, char **argv)
{
    static struct load load;

    parse_options(argc, argv);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGTERM, interrupt);
    load.workload = make_workload(argv[optind]);
    connect_all(&load, argv + optind + 1, (size_t)(argc - optind - 1));

    double start = now_seconds();
    schedule(&load, start);
    run(&load);
    report(&load, now_seconds() - start);

    for (size_t i = 0; i < load.connection_count; i++)
        wire_close(&load.connections[i].wire);
    free(load.connections);
    return EXIT_SUCCESS;
}
