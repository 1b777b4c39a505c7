/* Commands that walk every item of the ring. A walk holds one page, and asks for the next only when
 * the client is ready for this one. */
#include <stdio.h>

#include "server/admin/admin_private.h"

/* `stats sizes` has memcached's narrow buckets up to 1 MB, and as many wide ones above that. */
enum {
    NARROW_BUCKET_BYTES = 32,
    WIDE_BUCKET_BYTES = 32 * 1024,
    NARROW_BUCKETS = 32 * 1024,
    BUCKET_COUNT = 2 * NARROW_BUCKETS + 2,
};

static char *bucket_at(struct admin_task *task, size_t bucket)
{
    return task->scratch.memory + bucket * sizeof(uint64_t);
}

static void count_size(struct admin_task *task, const struct listing_entry *entry)
{
    uint64_t bytes = (uint64_t)entry->key.length + entry->value_bytes;
    uint64_t bucket = (bytes + NARROW_BUCKET_BYTES - 1) / NARROW_BUCKET_BYTES;

    if (bucket > NARROW_BUCKETS)
        bucket = NARROW_BUCKETS + (bytes + WIDE_BUCKET_BYTES - 1) / WIDE_BUCKET_BYTES;

    char *count = bucket_at(task, (size_t)min_u64(bucket, BUCKET_COUNT - 1));
    store_u64(count, load_u64(count) + 1);
}

static void show_sizes(struct admin_task *task)
{
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++) {
        uint64_t count = load_u64(bucket_at(task, bucket));
        char name[sizeof "18446744073709551615"];

        if (count == 0)
            continue;
        (void)snprintf(name, sizeof name, "%zu",
                       bucket <= NARROW_BUCKETS ? bucket * NARROW_BUCKET_BYTES
                                                : (bucket - NARROW_BUCKETS) * WIDE_BUCKET_BYTES);
        admin_stat_number(task, name, count);
    }
}

static void visit(struct admin_task *task, struct listing_entry *entry)
{
    if (!task->admin->config->uses_cas)
        entry->cas = 0;
    if (task->keydump_style == KEYDUMP_METADUMP)
        format_metadump_entry(task->output, entry);
    else if (task->keydump_style == KEYDUMP_MGDUMP)
        format_mgdump_entry(task->output, entry);
    else if (task->keydump_style == KEYDUMP_CACHEDUMP)
        format_cachedump_entry(task->output, entry);
    else
        count_size(task, entry);
}

static enum admin_step finish(struct admin_task *task)
{
    if (task->keydump_style == KEYDUMP_SIZES)
        show_sizes(task);
    return admin_answer(task,
                        task->keydump_style == KEYDUMP_MGDUMP ? ANSWER_MGDUMP_END : ANSWER_END);
}

/* Some clients skip lines that they do not know until END comes, so the connection ends too. */
static enum admin_step give_up(struct admin_task *task)
{
    admin_answer_line(
        task, task->query.status == STATUS_DAMAGED
                  ? "SERVER_ERROR the listing is incomplete: some data is damaged; see fawnd check"
                  : "SERVER_ERROR the listing is incomplete: a part of the ring did not answer");
    return ADMIN_BROKEN;
}

/* Clients are shown dates by the wall clock. 0 stands for never. */
static uint32_t to_wall_clock(uint32_t date, int64_t lead_seconds)
{
    int64_t shifted = date - lead_seconds;

    return date == 0 ? 0 : (uint32_t)min_u64(shifted < 1 ? 1 : (uint64_t)shifted, UINT32_MAX);
}

static enum admin_step visit_page(struct admin_task *task)
{
    struct decoder page = {.rest = buffer_slice(&task->query.value)};
    int64_t lead_seconds = expiry_clock_lead_seconds(node_clock(task->admin->node));
    struct listing_entry entry;

    if (task->query.status != STATUS_OK)
        return give_up(task);
    for (; task->keys_wanted > 0 && decoder_has_more(&page); task->keys_wanted--) {
        if (!listing_next(&page, &entry))
            return give_up(task);
        entry.deadline = to_wall_clock(entry.deadline, lead_seconds);
        entry.written_at = to_wall_clock(entry.written_at, lead_seconds);
        visit(task, &entry);
    }
    if (task->keys_wanted == 0 || task->query.number == UINT64_MAX)
        return finish(task);
    return admin_task_ask(task, COMMAND_LIST, task->query.number + 1, visit_page);
}

static enum admin_step walk(struct admin_task *task, enum keydump_style style, uint64_t keys_wanted)
{
    task->keydump_style = style;
    task->keys_wanted = keys_wanted;
    if (keys_wanted == 0)
        return finish(task);
    return admin_task_ask(task, COMMAND_LIST, 0, visit_page);
}

/* Returns why this client may not have the keys, or NULL. */
static const char *refusal(const struct admin_task *task, const char *not_allowed)
{
    const struct server_config *config = task->admin->config;

    if (!config->allows_dump || config->node.membership.role == ROLE_BACK)
        return not_allowed;
    return task->caller.datagram ? "CLIENT_ERROR a listing needs a connection" : NULL;
}

bool keydump_take_classes(struct admin_task *task, bool *has_store)
{
    if (admin_arguments_left(task) != 1) {
        admin_answer(task, ANSWER_UNKNOWN);
        return false;
    }
    *has_store = admin_take(task, "all") || admin_take(task, "hash");
    for (struct slice list = word_next(&task->arguments); list.length > 0;) {
        uint32_t id;

        if (!word_to_u32(slice_take_until(&list, ','), &id) || id == 0 || id >= SLAB_CLASSES_MAX) {
            admin_answer_line(task, "BADCLASS invalid class id");
            return false;
        }
        *has_store |= id == SLAB_CLASS;
    }
    return true;
}

enum admin_step keydump_crawl(struct admin_task *task, enum keydump_style style)
{
    const char *reason = refusal(task, style == KEYDUMP_MGDUMP ? "ERROR key dump not allowed"
                                                               : "ERROR metadump not allowed");
    bool has_store;

    if (reason != NULL)
        return admin_answer_line(task, reason);
    if (!keydump_take_classes(task, &has_store))
        return ADMIN_FINISHED;
    if (style == KEYDUMP_MGDUMP)
        admin_answer(task, ANSWER_OK);
    return walk(task, style, has_store ? UINT64_MAX : 0);
}

enum admin_step keydump_cachedump(struct admin_task *task)
{
    const char *reason = refusal(task, "CLIENT_ERROR stats cachedump not allowed");
    uint32_t id;
    uint32_t limit;

    if (reason != NULL)
        return admin_answer_line(task, reason);
    if (admin_arguments_left(task) < 2)
        return admin_answer_line(task, "CLIENT_ERROR bad command line");
    if (!word_to_u32(word_next(&task->arguments), &id) ||
        !word_to_u32(word_next(&task->arguments), &limit))
        return admin_answer(task, ANSWER_BAD_FORMAT);
    if (id >= SLAB_CLASSES_MAX)
        return admin_answer_line(task, "CLIENT_ERROR Illegal slab id");
    if (id != SLAB_CLASS)
        return admin_answer(task, ANSWER_END);
    return walk(task, KEYDUMP_CACHEDUMP, limit == 0 ? UINT64_MAX : limit);
}

enum admin_step keydump_sizes(struct admin_task *task)
{
    size_t bytes = BUCKET_COUNT * sizeof(uint64_t);

    if (!task->admin->shows_sizes) {
        admin_stat(task, "sizes_status", "disabled");
        return admin_answer(task, ANSWER_END);
    }
    memset(buffer_reserve(&task->scratch, bytes), 0, bytes);
    return walk(task, KEYDUMP_SIZES, UINT64_MAX);
}
