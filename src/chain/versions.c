#include "chain/versions.h"

#include "cluster/map/map.h"

enum { VERSIONS_FORMAT = 1 };

/* Half of it lasts ten seconds at full speed, and versions stay below 2^53, which some clients
 * need, through 30,000 restarts. */
#define RESERVATION (UINT64_C(1) << 26)

#define CLOCK_ORIGIN_MS UINT64_C(1767225600000) /* the start of 2026 */

static void saved(struct statefile *file, const struct error *error)
{
    struct versions *versions = CONTAINER_OF(file, struct versions, file);

    if (error != NULL && !versions->failed)
        log_error(versions->log,
                  "%s; this node takes no writes until it can: repair the disk or make room on it",
                  error->text);
    versions->failed = error != NULL;
    if (error != NULL)
        return;
    versions->reserved = versions->reserving;
    versions->durably_dirty = versions->saving_dirty;
}

static bool load(struct versions *versions, struct error *error)
{
    struct buffer contents = {0};
    enum statefile_result result = statefile_load(&versions->file, &contents, error);
    struct decoder decoder = {.rest = buffer_slice(&contents)};

    versions->existed = result == STATEFILE_LOADED;
    versions->next = max_u64(decode_u64(&decoder), 1);
    versions->is_dirty = decode_u64(&decoder) != 0;
    versions->saving_dirty = versions->durably_dirty = versions->is_dirty;
    buffer_free(&contents);
    return result != STATEFILE_FAILED;
}

bool versions_open(struct versions *versions, const struct env *env, struct error *error)
{
    *versions = (struct versions){
        .log = env->log,
        .file = {.disk = env->disk, .name = "versions", .format = VERSIONS_FORMAT, .saved = saved},
    };
    if (env->disk != NULL)
        return load(versions, error);

    /* With nowhere to reserve, the clock at least makes each run start somewhere else. */
    uint64_t now_ms = clock_unix_ms(env->clock);
    versions->next = max_u64(now_ms, CLOCK_ORIGIN_MS + 1) - CLOCK_ORIGIN_MS;
    versions->reserved = UINT64_MAX;
    return true;
}

void versions_recover(struct versions *versions, uint64_t last)
{
    if (versions->existed || last == 0)
        return;
    log_warning(versions->log, "%s/%s is missing; it is made again from the log",
                versions->file.disk->path, versions->file.name);
    versions->existed = true;
    versions->next = (last >> MAP_NUMBER_BITS) + RESERVATION;
}

void versions_free(struct versions *versions)
{
    statefile_abandon(&versions->file);
}

void versions_save(struct versions *versions, bool is_dirty)
{
    bool is_low = versions->next + RESERVATION / 2 >= versions->reserved;
    char contents[2 * sizeof(uint64_t)];

    versions->is_dirty = is_dirty;
    if (versions->file.disk == NULL || versions->file.saving ||
        (!is_low && !versions->failed && versions->is_dirty == versions->saving_dirty))
        return;
    versions->reserving = is_low ? versions->next + RESERVATION : versions->reserved;
    versions->saving_dirty = versions->is_dirty;
    versions->durably_dirty &= versions->is_dirty;
    store_u64(contents, versions->reserving);
    store_u64(contents + sizeof(uint64_t), versions->is_dirty);
    statefile_save_later(&versions->file, (struct slice){contents, sizeof contents});
}

uint64_t versions_prepare(struct versions *versions, uint16_t node_number, uint64_t last)
{
    versions->next = max_u64(versions->next, (last >> MAP_NUMBER_BITS) + 1);
    if (versions->next < versions->reserved)
        return versions->next << MAP_NUMBER_BITS | node_number;
    if (!versions->failed)
        versions_save(versions, versions->is_dirty);
    return 0;
}

void versions_take(struct versions *versions, uint64_t version)
{
    assert(version >> MAP_NUMBER_BITS == versions->next && versions->next < versions->reserved);
    versions->next++;
}

bool versions_gap_follows(uint64_t version)
{
    return (version + 1) >> MAP_NUMBER_BITS == version >> MAP_NUMBER_BITS;
}
