#include "audit.h"

#include <inttypes.h>

#include "base/hash.h"
#include "base/memory.h"
#include "fault_targets.h"
#include "front/state.h"
#include "item/listing.h"
#include "item/tally.h"
#include "store/store.h"
#include "watch.h"

enum { REST_WITHIN_US = 15 * SECOND_US };

static const struct operation *last_operation(const struct sim *sim)
{
    return &sim->history.operations[sim->history.count - 1];
}

static bool ask(struct sim *sim, struct operation *operations, size_t count)
{
    client_submit(&sim->clients[0], operations, count);
    return sim_wait(sim, clients_are_idle, "answer the audit");
}

static bool read_every_key(struct sim *sim)
{
    struct operation batch[SESSION_BATCH_MAX];
    size_t count = 0;

    for (uint32_t key = 0; key < sim->workload.key_count; key++) {
        batch[count++] =
            (struct operation){.key = key,
                               .request = {.command = COMMAND_GET,
                                           .key = slice_of_string(sim->workload.keys[key].name)}};
        if (count < COUNT_OF(batch) && key + 1 < sim->workload.key_count)
            continue;
        if (!ask(sim, batch, count))
            return false;
        count = 0;
    }
    return true;
}

/* Whether the item cannot expire during the audit, by any clock. */
static bool is_lasting(uint32_t deadline)
{
    return deadline == 0 || deadline >= HISTORY_START_UNIX_SECONDS + LONG_TTL_SECONDS / 2;
}

static bool found_lasting_item(const struct operation *read)
{
    return read->reply.status == STATUS_OK && read->reply.ttl_seconds >= LONG_TTL_SECONDS / 2;
}

/* Notes the CAS of each lasting item by its key's number. */
static bool list_items(struct sim *sim, uint64_t *listed)
{
    for (uint64_t hash = 0;; hash = last_operation(sim)->reply.last_hash + 1) {
        struct operation list = {.key = NO_KEY,
                                 .request = {.command = COMMAND_LIST, .first_hash = hash}};
        struct listing_entry entry;

        if (!ask(sim, &list, 1))
            return false;
        struct decoder page = {.rest = buffer_slice(&sim->clients[0].last_value)};
        while (listing_next(&page, &entry)) {
            uint64_t key =
                digest_of((struct slice){entry.key.bytes + 1, entry.key.length - 1}).number;
            if (key >= sim->workload.key_count || listed[key] != 0)
                return sim_fail(sim, "k%" PRIu64 " is listed twice, or was never stored", key);
            listed[key] = is_lasting(entry.deadline) ? entry.cas : 0;
        }
        if (last_operation(sim)->reply.last_hash == UINT64_MAX)
            return true;
    }
}

/* The history ends with a read of every key. */
static bool check_listing_and_count(struct sim *sim)
{
    size_t first_read = sim->history.count - sim->workload.key_count;
    struct operation count = {.key = NO_KEY, .request.command = COMMAND_COUNT};
    uint64_t listed[KEYS_MAX] = {0};
    uint64_t lasting = 0;

    if (!list_items(sim, listed) || !ask(sim, &count, 1))
        return false;
    for (uint32_t key = 0; key < sim->workload.key_count; key++) {
        const struct operation *read = &sim->history.operations[first_read + key];
        uint64_t cas = found_lasting_item(read) ? read->reply.cas : 0;

        if (listed[key] != cas && !(listed[key] == 0 && sim->history.evicts))
            return sim_fail(sim, "k%u is listed with CAS %" PRIx64 " but read with %" PRIx64, key,
                            listed[key], cas);
        lasting += listed[key] != 0;
    }
    struct tally tally = tally_decode(buffer_slice(&sim->clients[0].last_value));
    if (sim->history.evicts || tally.items == lasting ||
        (tally.items > lasting && sim->scenario.uses_ttls))
        return true;
    return sim_fail(sim, "%" PRIu64 " items are counted, and %" PRIu64 " listed", tally.items,
                    lasting);
}

/* Returns NULL if the process has no store for exactly that span. */
static struct store *find_store(struct process *process, struct span span)
{
    struct volume *volume = node_volume(process->node);

    for (size_t i = 0; i < volume_store_count(volume); i++) {
        if (span_equal(store_span(volume_store_at(volume, i)), span))
            return volume_store_at(volume, i);
    }
    return NULL;
}

static uint64_t checksum_item(const struct item *item)
{
    uint64_t fields[] = {item->cas, item->flags, item->deadline,
                         item->marks & (ITEM_STALE | ITEM_CLAIMED), hash_checksum(0, item->value)};

    return hash_checksum(0, (struct slice){(const char *)fields, sizeof fields});
}

static const struct map_range *range_of_key(const struct sim *sim, const char *key)
{
    return map_range_of(sim->map, hash_key(sim->map->hash_secret, slice_of_string(key)));
}

/* Sums up what the process holds for a key at time `now`. Returns false if it has no sound store.
 */
static bool checksum_copy(struct process *process, const char *key, uint32_t now,
                          uint64_t *checksum)
{
    struct store_query query = {.key = slice_of_string(key), .now = now};
    struct store_read read;

    query.hash = hash_key(process->sim->map->hash_secret, query.key);
    node_begin_turn(process->node);
    struct store *store = find_store(process, range_of_key(process->sim, key)->span);
    bool is_sound = store != NULL && store_status(store) == STORE_READY;
    *checksum =
        is_sound && store_get(store, &query, &read) == STORE_HIT ? checksum_item(&read.item) : 0;
    node_end_turn(process->node);
    return is_sound;
}

/* Compares them as they will be once all that is about to expire has. */
static bool compare_copies(struct sim *sim, const char *key)
{
    const struct map_range *range = range_of_key(sim, key);
    uint32_t now = HISTORY_START_UNIX_SECONDS + LONG_TTL_SECONDS / 2;
    uint64_t checksums[MAP_CHAIN_MAX];

    for (size_t i = 0; i < range->member_count; i++) {
        struct process *process =
            watch_process_of(sim, map_node_by_number(sim->map, range->members[i]));

        if (!checksum_copy(process, key, now, &checksums[i]))
            return sim_fail(sim, "%s has no sound store for " SPAN_FORMAT, process->name,
                            SPAN_ARGUMENTS(range->span));
        if (checksums[i] != checksums[0])
            return sim_fail(sim, "%s and the head of " SPAN_FORMAT " differ on %s", process->name,
                            SPAN_ARGUMENTS(range->span), key);
    }
    return !sim_has_failed(sim);
}

/* Damage is found, and then repaired, only when something reads it. */
static void read_local_copies(struct process *process)
{
    const struct workload *workload = &process->sim->workload;
    uint64_t checksum;

    for (uint32_t key = 0; key < workload->key_count; key++)
        (void)checksum_copy(process, workload->keys[key].name, 0, &checksum);
}

static bool read_through_every_front(struct sim *sim)
{
    EACH_PROCESS(process, sim) {
        if (!process_is_alive(process) || process->role == ROLE_BACK)
            continue;
        client_connect(&sim->clients[0], &process->workers[0]);
        if (!read_every_key(sim))
            return false;
    }
    return true;
}

static uint64_t count_disk_writes(struct sim *sim)
{
    uint64_t writes = 0;

    EACH_PROCESS(process, sim)
        writes += process->disk == NULL ? 0 : process->disk->stats.writes;
    return writes;
}

static bool wait_for_rest(struct sim *sim)
{
    uint64_t limit_us = sim->timeline.now_us + REST_WITHIN_US;

    for (uint64_t writes = UINT64_MAX; writes != count_disk_writes(sim);) {
        writes = count_disk_writes(sim);
        if (sim->timeline.now_us > limit_us)
            return sim_fail(sim, "the cluster has no load, and does not stop writing");
        if (!faults_wait_for_calm(&sim->faults, 0))
            return false;
    }
    return true;
}

/* A front carries on with the writes of a client that has left. */
static bool fronts_are_idle(struct sim *sim)
{
    EACH_PROCESS(process, sim) {
        for (size_t i = 0; process_is_alive(process) && i < process->worker_count; i++) {
            if (process->workers[i].front->open_count > 0)
                return false;
        }
    }
    return true;
}

/* A write that has timed out at its front may still be waiting at a head. */
static bool wait_for_stray_writes(struct sim *sim)
{
    uint64_t timeout_us = (uint64_t)sim->scenario.request_timeout_ms * MILLISECOND_US;

    return sim_wait(sim, fronts_are_idle, "finish what its clients left") &&
           (!scenario_is_overloaded(&sim->scenario) ||
            faults_wait(&sim->faults, sim->timeline.now_us + timeout_us));
}

static bool check_chain_lengths(struct sim *sim)
{
    size_t wanted = spare_copies(sim) + 1;

    for (size_t i = 0; i < sim->map->range_count; i++) {
        const struct map_range *range = &sim->map->ranges[i];

        if (range->synced_count != wanted)
            return sim_fail(sim, SPAN_FORMAT " has %u copies, and should have %zu",
                            SPAN_ARGUMENTS(range->span), range->synced_count, wanted);
    }
    return true;
}

bool audit_run(struct sim *sim)
{
    struct faults *faults = &sim->faults;

    sim_trace(sim, "audit", "begins");
    if (!wait_for_stray_writes(sim) || !faults_wait(faults, sim->workload.flushed_by_us) ||
        !read_through_every_front(sim) || !check_listing_and_count(sim))
        return false;
    EACH_PROCESS(process, sim) {
        if (faults->disks_have_failed && process_is_alive(process) && process->role != ROLE_FRONT)
            read_local_copies(process);
    }
    if (!wait_for_rest(sim) || !check_chain_lengths(sim))
        return false;
    for (uint32_t key = 0; key < sim->workload.key_count; key++) {
        if (!compare_copies(sim, sim->workload.keys[key].name))
            return false;
    }
    return true;
}
