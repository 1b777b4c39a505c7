/* `fawnd check`: verifies a data directory offline, and salvages a damaged one. */
#include <stdio.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/disk_posix.h"
#include "chain/versions.h"
#include "cli/daemon/process.h"
#include "cli/progress.h"
#include "cli/subcommand_table.h"
#include "cluster/map_file.h"
#include "store/check.h"

enum {
    EXIT_SOUND = 0,
    EXIT_DAMAGED = 1,
    EXIT_TROUBLE = 2,
};

static const struct subcommand_option SALVAGE = {
    "salvage", NULL, "rewrite a damaged directory to serve what can be read"};
static const struct subcommand_option FORCE = {"force", NULL,
                                               "salvage a replica too, when every copy is damaged"};

struct session {
    struct check_observer observer;
    struct log log;
    const char *path;
    const char *activity;
    bool salvages;
    bool forces;
    bool is_replica; /* other nodes hold some of its ranges */
    struct progress progress;
};

static void show_progress(struct check_observer *observer, uint64_t done_bytes,
                          uint64_t total_bytes)
{
    struct session *session = CONTAINER_OF(observer, struct session, observer);

    if (progress_is_due(&session->progress))
        progress_show(&session->progress, "%s: %u%% (%llu of %llu MB)", session->activity,
                      (unsigned)(done_bytes * 100 / max_u64(total_bytes, 1)),
                      (unsigned long long)(done_bytes / MIB),
                      (unsigned long long)(total_bytes / MIB));
}

static void show_damage(struct check_observer *observer, const char *file, uint64_t offset,
                        const char *what)
{
    struct session *session = CONTAINER_OF(observer, struct session, observer);

    progress_clear(&session->progress);
    (void)printf("%s/%s: offset %llu: %s\n", session->path, file, (unsigned long long)offset, what);
    (void)fflush(stdout);
}

static void show_log(struct log *log, enum log_level level, const char *line)
{
    progress_clear(&CONTAINER_OF(log, struct session, log)->progress);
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
    progress_clear(&session->progress);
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
    progress_clear(&session->progress);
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

static int run(const struct invocation *invocation)
{
    struct session session = {
        .observer = {show_damage, show_progress},
        .log = {.write = show_log},
        .activity = "checking",
        .salvages = invocation_has(invocation, &SALVAGE),
        .forces = invocation_has(invocation, &FORCE),
    };
    struct error error;

    if (invocation->word_count != 1)
        return invocation_misuse(invocation, "give one data directory");
    session.path = invocation->words[0];
    progress_init(&session.progress);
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

const struct subcommand subcommand_check = {
    .name = "check",
    .summary = "verify a data directory offline, or salvage it",
    .usage =
        "Usage: fawnd check DIR [--salvage [--force]]\n"
        "Verifies every checksum in a data directory, and reports damage by file and offset.\n"
        "Stop the server first. Exits with 0 if all is well, 1 for damage, 2 if it cannot\n"
        "tell. After a salvage, a key whose last write or delete was lost has an older value.\n",
    .options = {&SALVAGE, &FORCE},
    .examples = "  fawnd check /var/lib/fawnd\n",
    .run = run,
};
