#include "cli/check.h"

#include <stdio.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/disk_posix.h"
#include "chain/versions.h"
#include "cli/process.h"
#include "cluster/map_file.h"
#include "store/check.h"

enum {
    EXIT_SOUND = 0,
    EXIT_DAMAGED = 1,
    EXIT_TROUBLE = 2,
    TERMINAL_PROGRESS_MS = 100,
    LOGGED_PROGRESS_MS = 5000,
};

static const char HELP[] =
    "Usage: fawnd check DIR [--salvage [--force]]\n"
    "Verifies every checksum in a data directory, and reports damage by file and offset.\n"
    "Stop the server first. Exits with 0 if all is well, 1 for damage, 2 if it cannot tell.\n"
    "\n"
    "  --salvage  rewrite a damaged directory so that all it can still read is served again;\n"
    "             a key whose newest write or delete was lost may get an older value back\n"
    "  --force    salvage a replica too, when every copy in its cluster is damaged\n"
    "\n"
    "Example: fawnd check /var/lib/fawnd\n";

struct session {
    struct check_observer observer;
    struct log log;
    const char *path;
    const char *activity;
    bool salvages;
    bool forces;
    bool is_replica; /* other nodes hold some of its ranges */
    bool is_terminal;
    bool shows_progress; /* on the terminal's last line, now */
    uint64_t next_progress_ms;
};

static void clear_progress(struct session *session)
{
    if (session->shows_progress)
        (void)fputs("\r\033[K", stderr);
    session->shows_progress = false;
}

static void show_progress(struct check_observer *observer, uint64_t done_bytes,
                          uint64_t total_bytes)
{
    struct session *session = CONTAINER_OF(observer, struct session, observer);
    uint64_t now_ms = clock_steady_ms(&clock_system);

    if (now_ms < session->next_progress_ms)
        return;
    session->next_progress_ms =
        now_ms + (session->is_terminal ? TERMINAL_PROGRESS_MS : LOGGED_PROGRESS_MS);
    clear_progress(session);
    (void)fprintf(stderr, "%s: %u%% (%llu of %llu MB)%s", session->activity,
                  (unsigned)(done_bytes * 100 / max_u64(total_bytes, 1)),
                  (unsigned long long)(done_bytes / MIB), (unsigned long long)(total_bytes / MIB),
                  session->is_terminal ? "" : "\n");
    session->shows_progress = session->is_terminal;
}

static void show_damage(struct check_observer *observer, const char *file, uint64_t offset,
                        const char *what)
{
    struct session *session = CONTAINER_OF(observer, struct session, observer);

    clear_progress(session);
    (void)printf("%s/%s: offset %llu: %s\n", session->path, file, (unsigned long long)offset, what);
    (void)fflush(stdout);
}

static void show_log(struct log *log, enum log_level level, const char *line)
{
    clear_progress(CONTAINER_OF(log, struct session, log));
    log_write_stderr(log, level, line);
}

static int give_up(struct session *session, const struct error *error)
{
    log_error(&session->log, "%s", error->text);
    return EXIT_TROUBLE;
}

static bool is_replica(const struct map *map, uint64_t node_id)
{
    const struct map_node *node = map == NULL ? NULL : map_node_by_id(map, node_id);

    for (size_t i = 0; node != NULL && i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];
        bool is_member = map_range_position(range, node->number) >= 0;
        if (map_range_involves(range, node->number) && range->member_count > is_member)
            return true;
    }
    return false;
}

/* A node does not start without these either. */
static bool check_state_files(struct session *session, struct env *env, bool has_data,
                              struct error *error)
{
    struct map_file map_file = {0};
    struct versions versions = {0};
    bool is_sound = map_file_open(&map_file, env, error) && versions_open(&versions, env, error);

    if (is_sound && has_data && map_file.stored == NULL)
        is_sound = error_set(error, "%s/map is missing, and the data cannot be used without it",
                             session->path);
    session->is_replica = is_replica(map_file.stored, map_file.node_id);
    versions_free(&versions);
    map_file_close(&map_file);
    return is_sound;
}

static bool may_salvage(const struct session *session, struct error *error)
{
    struct stat status;

    if (session->is_replica && !session->forces)
        return error_set(
            error,
            "%s is a replica, and salvage would make it differ from the others: start the node, "
            "and it repairs itself; use --force only if every copy is damaged",
            session->path);
    if (stat(session->path, &status) == 0 && status.st_uid != geteuid())
        return error_set(
            error, "%s belongs to user %u, who could not open the new files: salvage as that user",
            session->path, (unsigned)status.st_uid);
    return true;
}

static int salvage(struct session *session, struct env *env)
{
    struct error error;
    uint64_t items = 0;

    session->activity = "salvaging";
    if (getrandom(&env->random.state, sizeof env->random.state, 0) < 0)
        env->random.state = clock_system.unix_ms(&clock_system);
    if (!may_salvage(session, &error) || !check_salvage(env, &session->observer, &items, &error))
        return give_up(session, &error);
    clear_progress(session);
    (void)printf("salvaged %llu items; any whose newest record was lost may be out of date\n",
                 (unsigned long long)items);
    return EXIT_SOUND;
}

static int check(struct session *session, struct disk *disk)
{
    struct env env = {.clock = &clock_system, .log = &session->log, .disk = disk};
    struct check_result result;
    struct error error;

    if (!check_verify(&env, &session->observer, &result, &error) ||
        !check_state_files(session, &env, result.stores > 0, &error))
        return give_up(session, &error);
    clear_progress(session);
    (void)printf("checked %llu records in %zu segments of %zu ranges (%llu bytes): ",
                 (unsigned long long)result.records, result.segments, result.stores,
                 (unsigned long long)result.bytes);
    if (result.damages == 0) {
        (void)puts("no damage");
        return EXIT_SOUND;
    }
    (void)printf("damage in %llu %s\n", (unsigned long long)result.damages,
                 result.damages == 1 ? "place" : "places");
    if (session->salvages)
        return salvage(session, &env);
    (void)puts(session->is_replica
                   ? "Start the node, and it repairs itself from the other replicas."
                   : "Use flush_all to start afresh, or --salvage to keep what can be read.");
    return EXIT_DAMAGED;
}

static int misuse(struct session *session, const char *problem, const char *argument)
{
    log_error(&session->log, "check: %s%s; see `fawnd check --help`", problem, argument);
    return EXIT_TROUBLE;
}

int check_main(int argc, char **argv)
{
    struct session session = {
        .observer = {show_damage, show_progress},
        .log = {.write = show_log},
        .activity = "checking",
        .is_terminal = isatty(STDERR_FILENO) == 1,
    };
    struct error error;

    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "--help") == 0 || strcmp(argv[i], "-h") == 0)
            return fputs(HELP, stdout) < 0 ? EXIT_TROUBLE : EXIT_SOUND;
        if (strcmp(argv[i], "--salvage") == 0)
            session.salvages = true;
        else if (strcmp(argv[i], "--force") == 0)
            session.forces = true;
        else if (argv[i][0] == '-' || session.path != NULL)
            return misuse(&session, "unexpected argument ", argv[i]);
        else
            session.path = argv[i];
    }
    if (session.path == NULL)
        return misuse(&session, "give the data directory", "");

    process_raise_limit(RLIMIT_NOFILE); /* each segment takes a descriptor */

    /* Opening for writing would create a directory whose name was mistyped. */
    bool is_writable = session.salvages && access(session.path, F_OK) == 0;
    struct disk *disk = disk_posix_open(
        &(struct disk_posix_config){.path = session.path, .read_only = !is_writable}, &error);
    if (disk == NULL)
        return give_up(&session, &error);
    int status = check(&session, disk);
    disk_posix_close(disk);
    return status;
}
