/* `fawnd check`: verifies a data directory offline, and salvages a damaged one. */
#include <stdio.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "chain/versions.h"
#include "cli/daemon/process.h"
#include "cli/print.h"
#include "cli/progress.h"
#include "cli/subcommand_table.h"
#include "cluster/expiry_clock.h"
#include "cluster/map/map_file.h"
#include "disk/posix.h"
#include "store/check.h"

enum {
    EXIT_SOUND = 0,
    EXIT_DAMAGED = 1,
    EXIT_TROUBLE = 2,
};

static const struct subcommand_option SALVAGE = {
    "salvage", NULL, "rewrite a damaged directory to serve what can be read"};
static const struct subcommand_option FORCE = {"force", NULL,
                                               "salvage a replica too, if no other copy will do"};

/* What the directory's map says of other copies of its data, from the fewest to the most. */
enum copies {
    COPIES_NO_DATA,    /* it is a front's */
    COPIES_NO_OTHER,   /* a lone node, or a cluster that keeps one copy */
    COPIES_MAY_LAG,    /* it was the last member of its chains; other nodes may have older copies */
    COPIES_IN_A_CHAIN, /* other nodes have every committed record of some range that it holds */
};

struct check_run {
    struct expiry_clock clock;
    struct check_observer observer;
    struct log log;
    const char *path;
    const char *activity;
    bool salvages;
    bool forces;
    bool has_map;
    enum copies copies;
    struct progress progress;
};

static void show_progress(struct check_observer *observer, uint64_t done_bytes,
                          uint64_t total_bytes)
{
    struct check_run *run = CONTAINER_OF(observer, struct check_run, observer);

    if (progress_is_due(&run->progress))
        progress_show(&run->progress, "%s: %u%% (%llu of %llu MB)", run->activity,
                      (unsigned)(done_bytes * 100 / max_u64(total_bytes, 1)),
                      (unsigned long long)(done_bytes / MIB),
                      (unsigned long long)(total_bytes / MIB));
}

static void show_damage(struct check_observer *observer, const char *file, uint64_t offset,
                        const char *what)
{
    struct check_run *run = CONTAINER_OF(observer, struct check_run, observer);

    progress_clear(&run->progress);
    (void)printf("%s/%s: offset %llu: %s\n", run->path, file, (unsigned long long)offset, what);
    (void)fflush(stdout);
}

static void show_log(struct log *log, enum log_level level, const char *line)
{
    progress_clear(&CONTAINER_OF(log, struct check_run, log)->progress);
    log_write_stderr(log, level, line);
}

static int give_up(struct check_run *run, const struct error *error)
{
    log_error(&run->log, "%s", error->text);
    return EXIT_TROUBLE;
}

static bool has_other_member(const struct map_range *range, uint16_t number)
{
    return range->member_count > (map_range_position(range, number) >= 0 ? 1 : 0);
}

/* A node that has left a chain keeps its copy, and when it returns it fetches only what it missed.
 * The map does not list such copies. With one replica, only the two ends of a move can have one. */
static bool may_have_copy(const struct map *map, const struct map_range *range,
                          const struct map_node *node)
{
    return node->role != ROLE_FRONT &&
           (map->replicas > 1 || map_range_involves(range, node->number));
}

static enum copies copies_of_range(const struct map *map, const struct map_range *range,
                                   const struct map_node *self)
{
    if (!may_have_copy(map, range, self))
        return COPIES_NO_OTHER;
    if (has_other_member(range, self->number))
        return COPIES_IN_A_CHAIN;
    for (size_t i = 0; i < map->node_count; i++) {
        if (&map->nodes[i] != self && may_have_copy(map, range, &map->nodes[i]))
            return COPIES_MAY_LAG;
    }
    return COPIES_NO_OTHER;
}

static enum copies find_copies(const struct map *map, uint64_t node_id)
{
    const struct map_node *self = map == NULL ? NULL : map_node_by_id(map, node_id);
    enum copies copies = COPIES_NO_OTHER;

    if (self != NULL && self->role == ROLE_FRONT)
        return COPIES_NO_DATA;
    for (size_t i = 0; self != NULL && i < map->range_count; i++) {
        enum copies of_range = copies_of_range(map, &map->ranges[i], self);
        copies = of_range > copies ? of_range : copies;
    }
    return copies;
}

/* A node does not start without these either. */
static bool check_state_files(struct check_run *run, struct env *env, struct error *error)
{
    struct map_file map_file = {0};
    struct versions versions = {0};
    bool is_sound = map_file_open(&map_file, env, error) && versions_open(&versions, env, error) &&
                    expiry_clock_open(&run->clock, env, 0, error);

    run->has_map = map_file.stored != NULL;
    run->copies = find_copies(map_file.stored, map_file.node_id);
    versions_free(&versions);
    map_file_close(&map_file);
    return is_sound;
}

static bool check_log(struct check_run *run, struct env *env, struct check_result *result,
                      struct error *error)
{
    if (!check_verify(env, &run->observer, result, error))
        return false;
    return result->stores == 0 || run->has_map ||
           error_set(error, "%s/map is missing, and the data cannot be used without it", run->path);
}

static const char *remedy(enum copies copies)
{
    if (copies == COPIES_IN_A_CHAIN)
        return "Start the node, and it repairs itself from the other replicas. If every copy is "
               "damaged, use --salvage --force on one.";
    if (copies == COPIES_MAY_LAG)
        return "It was the last to stop. Start the others and `fawnd forget` it, which loses the "
               "writes that they missed, or use --salvage --force, which loses what is damaged.";
    return "Use flush_all to start afresh, or --salvage to keep what can be read.";
}

static bool may_salvage(const struct check_run *run, struct error *error)
{
    struct stat status;

    if (run->copies != COPIES_NO_OTHER && !run->forces) {
        (void)puts(remedy(run->copies));
        (void)fflush(stdout);
        return error_set(error, "%s is a replica, and other nodes may have what salvage would lose",
                         run->path);
    }
    if (stat(run->path, &status) == 0 && status.st_uid != geteuid())
        return error_set(
            error, "%s belongs to user %u, who could not open the new files: salvage as that user",
            run->path, (unsigned)status.st_uid);
    return true;
}

static int salvage(struct check_run *run, struct env *env)
{
    struct error error;
    uint64_t items = 0;

    run->activity = "salvaging";
    if (getrandom(&env->random.state, sizeof env->random.state, 0) < 0)
        env->random.state = clock_system.unix_ms(&clock_system);
    if (!may_salvage(run, &error) || !check_salvage(env, &run->observer, &items, &error))
        return give_up(run, &error);
    progress_clear(&run->progress);
    (void)printf("salvaged %llu items; any whose newest record was lost may be out of date\n",
                 (unsigned long long)items);
    return EXIT_SOUND;
}

static int check(struct check_run *run, struct disk *disk)
{
    struct env env = {.clock = &clock_system, .log = &run->log, .disk = disk};
    struct check_result result;
    struct error error;

    if (!check_state_files(run, &env, &error))
        return give_up(run, &error);
    /* The expiry clock is left untrusted, so it stands still and a salvage expires nothing. */
    env.clock = &run->clock.clock;
    if (run->copies == COPIES_NO_DATA) {
        (void)puts("checked the map of a front, which holds no records: no damage");
        return EXIT_SOUND;
    }
    if (!check_log(run, &env, &result, &error))
        return give_up(run, &error);
    progress_clear(&run->progress);
    (void)printf("checked %llu record%s in %zu segment%s of %zu range%s (%llu bytes): ",
                 (unsigned long long)result.records, print_plural(result.records), result.segments,
                 print_plural(result.segments), result.stores, print_plural(result.stores),
                 (unsigned long long)result.bytes);
    if (result.damages == 0) {
        (void)puts("no damage");
        return EXIT_SOUND;
    }
    (void)printf("damage in %llu %s\n", (unsigned long long)result.damages,
                 result.damages == 1 ? "place" : "places");
    if (run->salvages)
        return salvage(run, &env);
    (void)puts(remedy(run->copies));
    return EXIT_DAMAGED;
}

static int run(const struct invocation *invocation)
{
    struct check_run run = {
        .observer = {show_damage, show_progress},
        .log = {.write = show_log},
        .activity = "checking",
        .salvages = invocation_has(invocation, &SALVAGE),
        .forces = invocation_has(invocation, &FORCE),
    };
    struct error error;

    if (invocation->word_count != 1)
        return invocation_misuse(invocation, "give one data directory");
    run.path = invocation->words[0];
    progress_init(&run.progress);
    process_raise_limit(RLIMIT_NOFILE); /* each segment takes a descriptor */

    /* Opening for writing would create a directory whose name was mistyped. */
    bool is_writable = run.salvages && access(run.path, F_OK) == 0;
    struct disk *disk = disk_posix_open(
        &(struct disk_posix_config){.path = run.path, .read_only = !is_writable}, &error);
    if (disk == NULL)
        return give_up(&run, &error);
    int status = check(&run, disk);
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
    .subject = SUBJECT_DATA_DIR,
    .run = run,
};
