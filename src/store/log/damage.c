#include "store/log/damage.h"

#include "store/log/state.h"

enum {
    REPORTS_PER_SEGMENT_MAX = 8,
    SEARCH_BYTES_MAX = 2 * MIB,
};

void damage_announce(struct volume *volume, uint64_t segment_id, uint64_t offset, const char *what)
{
    struct file_name name = file_name_of(FILE_SEGMENT, segment_id);

    if (volume->observer != NULL)
        volume->observer->damage(volume->observer, name.text, offset, what);
    else
        log_error(volume->env->log,
                  "%s/%s is damaged at offset %llu: %s; a replica repairs itself, and a sole copy "
                  "withholds what may be out of date (see `fawnd check --help`)",
                  volume->path, name.text, (unsigned long long)offset, what);
}

void damage_announce_harmless(struct volume *volume, uint64_t segment_id, uint64_t offset,
                              const char *what)
{
    log_warning(volume->env->log, "%s/%s is damaged at offset %llu: %s, so nothing is lost",
                volume->path, file_name_of(FILE_SEGMENT, segment_id).text,
                (unsigned long long)offset, what);
}

static void announce(struct segment *segment, uint32_t offset, const char *what)
{
    struct volume *volume = segment->volume;

    segment->damaged = true;
    if (segment->damage_reports == REPORTS_PER_SEGMENT_MAX)
        return;
    segment->damage_reports++;
    damage_announce(volume, segment->header.id, offset, what);
}

static void note_damage(struct store *store, uint64_t version)
{
    if (version <= store->damage.newest)
        return;
    store->damage.newest = version;
    mark_manifest_dirty(store->volume);
}

void damage_note_loss(struct store *store, uint64_t version_max)
{
    if (version_max <= store->damage.lost)
        return;
    store->damage.lost = version_max;
    note_damage(store, version_max);
    mark_manifest_dirty(store->volume);
    store_update_gate(store);
}

void damage_report_gap(struct segment *segment, uint32_t offset, uint64_t version_max)
{
    announce(segment, offset, DAMAGED_RECORD);
    EACH_EXTENT(extent, segment) {
        if (version_max >= extent->from && segment->header.first <= extent->to)
            damage_note_loss(extent->store, min_u64(version_max, extent->to));
    }
}

void damage_report_head(struct segment *segment, uint32_t offset)
{
    uint64_t end = min_u64(segment->size, (uint64_t)offset + SEARCH_BYTES_MAX);
    uint64_t version_max = segment->last;

    for (uint32_t at = offset + FRAME_ALIGNMENT; at < end; at += FRAME_ALIGNMENT) {
        struct frame frame;
        if (segment_decode(segment, at, &frame) && !frame.is_sync_mark) {
            version_max = frame.record.version - 1;
            break;
        }
    }
    damage_report_gap(segment, offset, version_max);
}

void damage_report_value(struct segment *segment, uint32_t offset, struct store *store,
                         uint64_t version)
{
    announce(segment, offset, DAMAGED_VALUE);
    note_damage(store, version);
}

void damage_note_gone(struct store *store, uint64_t version)
{
    if (version != store->damage.newest || version == store->damage.lost)
        return;
    store->damage.newest = store->damage.lost;
    mark_manifest_dirty(store->volume);
}
