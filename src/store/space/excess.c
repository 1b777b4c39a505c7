#include "store/space/excess.h"

enum { SPARE_KEYS_SHARE = 16 };

/* The limit under which the log would not be short of room. */
static uint64_t needed_bytes(const struct volume *volume, uint64_t limit_bytes)
{
    return volume->usage.log_bytes + space_overhead(volume) +
           space_kept_free_for(volume, limit_bytes);
}

static bool bytes_fit(const struct volume *volume)
{
    return needed_bytes(volume, volume->space->wanted_bytes) <= volume->space->wanted_bytes;
}

static const char *consequence(const struct volume *volume, bool is_gradual)
{
    if (!volume->config.evicts)
        return "writes are refused until enough is deleted";
    if (!is_gradual)
        return "the oldest items will be evicted";
    return volume->config.keeps_excess
               ? "nothing is lost yet: unless the limit is raised again, this node leaves its "
                 "chains or, failing that, evicts as clients write"
               : "nothing is lost yet: unless the limit is raised again, the oldest items will be "
                 "evicted as clients write";
}

/* Eviction frees a whole segment, so clients first get to write as much as the largest holds. */
static void raise_bytes(struct volume *volume, uint64_t earlier_bytes)
{
    uint64_t largest_bytes = space_largest_segment(volume);

    volume->excess->earlier_bytes = earlier_bytes;
    volume->excess->ceiling_bytes = min_u64(
        needed_bytes(volume, 2 * volume->usage.log_bytes) + 2 * largest_bytes, earlier_bytes);
    space_apply_limits(volume);
}

/* Warns if the data does not fit the new limit, and sets a ceiling if the cut is to be gradual. */
static void note_cut(struct volume *volume, uint64_t earlier_bytes, bool keeps_any,
                     const char *holder, const char *option)
{
    const struct volume_space *space = volume->space;
    bool is_gradual = keeps_any || space->wanted_bytes < earlier_bytes / 2;

    if (earlier_bytes <= space->wanted_bytes || bytes_fit(volume))
        return;
    log_warning(
        volume->env->log,
        "%s holds %llu MB, more than %s allows now that it is %llu MB in place of %llu; %s", holder,
        (unsigned long long)((volume->usage.log_bytes + volume->usage.checkpoint_bytes) / MIB),
        option, (unsigned long long)(space->wanted_bytes / MIB),
        (unsigned long long)(earlier_bytes / MIB), consequence(volume, is_gradual));
    if (is_gradual)
        raise_bytes(volume, earlier_bytes);
}

void excess_open(struct volume *volume, uint64_t earlier_bytes)
{
    volume->excess->awaits_key_count = volume->excess->is_from_start = true;
    note_cut(volume, earlier_bytes, volume->config.keeps_excess, volume->path, "--store-size");
}

void excess_note_log_limit(struct volume *volume, uint64_t earlier_bytes)
{
    note_cut(volume, earlier_bytes, volume->excess->ceiling_bytes != 0, "the store", "-m");
}

void excess_note_key_limit(struct volume *volume)
{
    if (volume->indexes.keys > 2 * volume->space->wanted_keys)
        volume->excess->awaits_key_count = true;
}

/* The last run's -m is not known, so any keys beyond today's limit are treated as an excess. */
static void count_keys(struct volume *volume)
{
    struct excess *excess = volume->excess;
    uint64_t keys = volume->indexes.keys;

    excess->ceiling_keys = keys > volume->space->wanted_keys ? keys + keys / SPARE_KEYS_SHARE : 0;
    excess->awaits_key_count = volume_is_loading(volume);
    if (excess->ceiling_keys != 0 && !excess->awaits_key_count)
        log_warning(volume->env->log, "%s holds %llu keys, but -m has room for %llu; %s",
                    volume->path, (unsigned long long)keys,
                    (unsigned long long)volume->space->wanted_keys, consequence(volume, true));
}

void excess_update(struct volume *volume)
{
    struct excess *excess = volume->excess;
    const struct volume_space *space = volume->space;

    if (excess->awaits_key_count)
        count_keys(volume);
    if (excess->ceiling_bytes <= space->wanted_bytes || bytes_fit(volume))
        excess->ceiling_bytes = 0;
    if (excess->ceiling_keys <= space->wanted_keys ||
        volume->indexes.keys + space->wanted_keys / SPARE_KEYS_SHARE <= space->wanted_keys)
        excess->ceiling_keys = 0;
    excess->is_from_start &=
        excess->awaits_key_count || excess->ceiling_bytes != 0 || excess->ceiling_keys != 0;
    space_apply_limits(volume);
}

uint64_t excess_saved_size(const struct volume *volume)
{
    return volume->excess->ceiling_bytes != 0 && volume->config.evicts
               ? volume->excess->earlier_bytes
               : volume->space->wanted_bytes;
}
