#include "voter/etcd_process.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "voter/child.h"
#include "voter/etcd_output.h"

#define SYSTEM_PATH "/usr/local/bin:/usr/bin:/bin"

enum {
    RELEASE_OLDEST = 304,
    RELEASE_WITH_PLAIN_SAN_FLAG = 306,
    VERSION_WAIT_MS = 20000,
    STOP_WAIT_MS = 300,  /* a leader hands over at once, but then lingers for seconds */
    PORT_WAIT_MS = 2500, /* the etcd of a node that was just killed may still be on its way out */
    PORT_POLL_MS = 20,
    ELECTION_MAX_MS = 50000, /* the longest that etcd takes */
    HEARTBEATS_IN_ELECTION = 8,
    NOTABLE_EVERY_MS = 60000,
    WORDS_MAX = 48,
};

struct etcd_process {
    struct voter_path binary;
    unsigned release;
    struct voter_address address;
    struct address_list bound;
    struct log *log;
    struct child *child; /* or NULL */

    /* While there is a child, these belong to the thread that reads its output. */
    struct error last_words;
    enum etcd_line_kind last_words_kind;
    uint64_t notable_ms; /* when such a line may next be logged */
};

/* A command line or an environment. */
struct word_list {
    char *entries[WORDS_MAX + 1];
    size_t count;
};

static void add(struct word_list *words, const char *format, ...) PRINTF_LIKE(2, 3);

static void add(struct word_list *words, const char *format, ...)
{
    va_list arguments;

    assert(words->count < WORDS_MAX);
    va_start(arguments, format);
    if (vasprintf(&words->entries[words->count++], format, arguments) < 0)
        memory_exhausted();
    va_end(arguments);
}

static const char *search_path(void)
{
    const char *path = getenv("PATH");

    return path != NULL ? path : SYSTEM_PATH;
}

/* Frees the arguments. */
static bool run(struct etcd_process *process, struct word_list *arguments,
                void (*on_line)(void *context, struct slice line), struct error *error)
{
    struct word_list environment = {0};

    add(&environment, "PATH=%s", search_path());
    add(&environment, "GOMAXPROCS=2");
#if defined(__aarch64__) || defined(__arm__)
    add(&environment, "ETCD_UNSUPPORTED_ARCH=%s", sizeof(void *) == 8 ? "arm64" : "arm");
#endif
    process->last_words = (struct error){""};
    process->last_words_kind = ETCD_LINE_CHATTER;
    process->child = child_start(
        &(struct child_config){arguments->entries, environment.entries, on_line, process}, error);
    while (arguments->count > 0)
        free(arguments->entries[--arguments->count]);
    while (environment.count > 0)
        free(environment.entries[--environment.count]);
    return process->child != NULL;
}

static bool is_program(const char *path)
{
    struct stat status;

    if (stat(path, &status) != 0)
        return false;
    errno = EACCES;
    return S_ISREG(status.st_mode) && access(path, X_OK) == 0;
}

static bool find_binary(const char *given, struct voter_path *path, struct error *error)
{
    if (given != NULL) {
        (void)snprintf(path->text, sizeof path->text, "%s", given);
        return is_program(given) ||
               error_set(error, "cannot run --etcd-binary %s: %s", given, strerror(errno));
    }
    for (const char *rest = search_path(); *rest != '\0'; rest += *rest == ':') {
        int length = (int)strcspn(rest, ":");

        (void)snprintf(path->text, sizeof path->text, "%.*s/etcd", length, rest);
        if (length > 0 && is_program(path->text))
            return true;
        rest += length;
    }
    return error_set(error, "a voter runs etcd, and there is none in PATH; install it (on Debian, "
                            "the package etcd-server), or give --etcd-binary");
}

static void on_version_line(void *context, struct slice line)
{
    struct etcd_process *process = context;

    if (process->release == 0)
        process->release = etcd_output_read_version(line);
    if (process->last_words.text[0] == '\0')
        error_set(&process->last_words, "%.*s", (int)min_size(line.length, 200), line.bytes);
}

static bool check_release(struct etcd_process *process, struct error *error)
{
    struct word_list arguments = {0};

    add(&arguments, "%s", process->binary.text);
    add(&arguments, "--version");
    if (!run(process, &arguments, on_version_line, error))
        return false;

    struct error outcome = child_end(process->child, 0, VERSION_WAIT_MS);
    process->child = NULL;
    return process->release >= RELEASE_OLDEST ||
           error_set(error,
                     "a voter needs etcd 3.4 or later, but `%s --version` said \"%s\" and %s; "
                     "give --etcd-binary",
                     process->binary.text, process->last_words.text, outcome.text);
}

static bool check_port(union address address, enum etcd_port port, struct error *error)
{
    int fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);

    address_set_port(&address, (uint16_t)(address_port(&address) + port));
    bool is_free = fd >= 0 &&
                   setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
                   bind(fd, &address.any, address_length(&address)) == 0;
    if (!is_free)
        error_set(error,
                  "a voter's etcd needs the two ports after the peer port, and cannot have %s: %s",
                  address_format(&address).text, strerror(errno));
    if (fd >= 0)
        close(fd);
    return is_free;
}

bool etcd_process_check_ports(const struct etcd_process *process, struct error *error)
{
    for (size_t i = 0; i < process->bound.count; i++)
        if (!check_port(process->bound.entries[i], ETCD_CLIENT_PORT, error) ||
            !check_port(process->bound.entries[i], ETCD_RAFT_PORT, error))
            return false;
    return true;
}

static bool await_ports(const struct etcd_process *process, struct error *error)
{
    if (address_port(&process->bound.entries[0]) > UINT16_MAX - ETCD_RAFT_PORT)
        return error_set(error, "a voter's etcd needs the two ports after that of --peer-listen");
    for (int waited_ms = 0; !etcd_process_check_ports(process, error); waited_ms += PORT_POLL_MS) {
        if (waited_ms >= PORT_WAIT_MS)
            return false;
        (void)poll(NULL, 0, PORT_POLL_MS);
    }
    return true;
}

struct etcd_process *etcd_process_open(const char *binary, const char *address,
                                       const struct address_list *bound, struct log *log,
                                       struct error *error)
{
    struct etcd_process *process = memory_zeroed(1, sizeof *process);

    assert(bound->count > 0);
    process->address = voter_canonical(address);
    process->bound = *bound;
    process->log = log;
    /* In Go, either wildcard stands for both IPv4 and IPv6. */
    if (address_is_wildcard(&bound->entries[0]))
        process->bound.count = 1;
    if (find_binary(binary, &process->binary, error) && check_release(process, error) &&
        await_ports(process, error))
        return process;
    etcd_process_free(process);
    return NULL;
}

void etcd_process_free(struct etcd_process *process)
{
    assert(process == NULL || process->child == NULL);
    free(process);
}

struct voter_address etcd_process_url(const struct etcd_process *process)
{
    union address address = process->bound.entries[0];

    if (address_is_wildcard(&address) && address.any.sa_family == AF_INET)
        address.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    else if (address_is_wildcard(&address))
        address.v6.sin6_addr = in6addr_loopback;
    return voter_url(address_format(&address).text, ETCD_CLIENT_PORT);
}

static void add_port(struct word_list *words, const struct etcd_process *process,
                     enum etcd_port port)
{
    bool is_raft = port == ETCD_RAFT_PORT;
    struct buffer urls = {0};

    for (size_t i = 0; i < process->bound.count; i++)
        buffer_printf(&urls, "%s%s", i > 0 ? "," : "",
                      voter_url(address_format(&process->bound.entries[i]).text, port).text);
    add(words, "--listen-%s-urls=%.*s", is_raft ? "peer" : "client", (int)buffer_length(&urls),
        urls.memory);
    add(words, "--%s-urls=%s", is_raft ? "initial-advertise-peer" : "advertise-client",
        voter_url(process->address.text, port).text);
    buffer_free(&urls);
}

static void add_certificates(struct word_list *words, const struct voter_directory *directory,
                             const char *prefix)
{
    struct voter_path identity = voter_directory_path(directory, VOTER_IDENTITY_FILE);

    add(words, "--%scert-file=%s", prefix, identity.text);
    add(words, "--%skey-file=%s", prefix, identity.text);
    add(words, "--%strusted-ca-file=%s", prefix,
        voter_directory_path(directory, VOTER_AUTHORITIES_FILE).text);
    add(words, "--%sclient-cert-auth", prefix);
}

static void add_members(struct word_list *words, const struct etcd_launch *launch)
{
    struct buffer members = {0};

    for (size_t i = 0; i < launch->members->count; i++)
        buffer_printf(&members, "%s%s=%s", i > 0 ? "," : "", launch->members->addresses[i],
                      voter_url(launch->members->addresses[i], ETCD_RAFT_PORT).text);
    add(words, "--initial-cluster=%.*s", (int)buffer_length(&members), members.memory);
    add(words, "--initial-cluster-token=%016" PRIx64, launch->generation);
    buffer_free(&members);
}

static void add_tuning(struct word_list *words, uint32_t failure_timeout_ms)
{
    static const char *const fixed[] = {
        "--pre-vote",
        /* decide.c checks the majority. etcd would refuse a new member while any other is down. */
        "--strict-reconfig-check=false", "--auto-compaction-mode=revision",
        "--auto-compaction-retention=100", "--quota-backend-bytes=268435456",
        "--max-request-bytes=3000000", "--snapshot-count=1000", "--max-wals=2", "--logger=zap",
        "--log-outputs=stderr", "--log-level=warn"};
    uint64_t election_ms = min_u64(failure_timeout_ms / 2, ELECTION_MAX_MS);

    add(words, "--election-timeout=%" PRIu64, election_ms);
    add(words, "--heartbeat-interval=%" PRIu64, election_ms / HEARTBEATS_IN_ELECTION);
    for (size_t i = 0; i < COUNT_OF(fixed); i++)
        add(words, "%s", fixed[i]);
}

/* The last words are the first of the gravest kind: what follows a panic is only its stack. */
static void on_log_line(void *context, struct slice line)
{
    struct etcd_process *process = context;
    uint64_t now_ms = clock_steady_ms(&clock_system);
    struct error message;
    enum etcd_line_kind kind = etcd_output_read_line(line, &message);

    if (kind > process->last_words_kind || process->last_words_kind == ETCD_LINE_CHATTER) {
        process->last_words = message;
        process->last_words_kind = kind;
    }
    if (kind == ETCD_LINE_NOTABLE && now_ms >= process->notable_ms) {
        process->notable_ms = now_ms + NOTABLE_EVERY_MS;
        log_warning(process->log, "etcd says: %s", message.text);
    } else {
        log_info(process->log, "etcd says: %s", message.text);
    }
}

bool etcd_process_start(struct etcd_process *process, const struct etcd_launch *launch,
                        struct error *error)
{
    struct word_list words = {0};

    assert(process->child == NULL);
    add(&words, "%s", process->binary.text);
    add(&words, "--name=%s", process->address.text);
    add(&words, "--data-dir=%s", voter_directory_data(launch->directory, launch->generation).text);
    add_port(&words, process, ETCD_CLIENT_PORT);
    add_port(&words, process, ETCD_RAFT_PORT);
    add_certificates(&words, launch->directory, "");
    add_certificates(&words, launch->directory, "peer-");
    /* A voter's packets may come from another address than the one that it is dialed at. */
    add(&words, "--%speer-skip-client-san-verification",
        process->release < RELEASE_WITH_PLAIN_SAN_FLAG ? "experimental-" : "");
    add(&words, "--initial-cluster-state=%s", launch->founds ? "new" : "existing");
    if (launch->members != NULL)
        add_members(&words, launch);
    add_tuning(&words, launch->failure_timeout_ms);
    return run(process, &words, on_log_line, error);
}

bool etcd_process_is_started(const struct etcd_process *process)
{
    return process->child != NULL;
}

bool etcd_process_reap(struct etcd_process *process, struct error *cause)
{
    if (process->child == NULL || !child_has_ended(process->child))
        return false;

    struct error outcome = child_end(process->child, 0, 0);
    bool has_words = process->last_words.text[0] != '\0';
    process->child = NULL;
    error_set(cause, "etcd %s%s%s", outcome.text, has_words ? ", having said: " : "",
              process->last_words.text);
    return true;
}

void etcd_process_stop(struct etcd_process *process, bool is_gentle)
{
    if (process->child != NULL)
        (void)child_end(process->child, SIGTERM, is_gentle ? STOP_WAIT_MS : 0);
    process->child = NULL;
}
