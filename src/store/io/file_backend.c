#include "base/memory.h"
#include "store/io/backends.h"
#include "store/io/manifest.h"
#include "store/space/excess.h"

/* The file itself is made by the first segment_write(). */
static void create(struct segment *segment)
{
    segment->resident =
        memory_zeroed(segment->capacity / DISK_PAGE_BYTES / 32 + 1, sizeof *segment->resident);
}

static void seal(struct segment *segment)
{
    assert(segment->state == SEGMENT_ACTIVE);
    segment->state = SEGMENT_SEALED;
}

static void release(struct segment *segment)
{
    struct disk *disk = segment->volume->disk;

    if (segment->view != NULL)
        disk->unmap(disk, segment->view, segment->capacity);
    if (segment->file >= 0)
        disk->close(disk, segment->file);
    free((void *)segment->resident);
}

static void apply_memory_limit(struct volume *volume)
{
    space_apply_limits(volume);
    excess_note_key_limit(volume);
}

const struct backend file_backend = {
    .small_segment_factor = 2,
    .small_segment_bytes = MIB / 2,
    /* Eviction takes whole segments, so a disk that fills early must not find the log in one. */
    .segment_step_bytes = 2 * MIB,
    .garbage_share = 4,
    .create = create,
    .seal = seal,
    .release = release,
    .save_manifest = manifest_save_later,
    .apply_memory_limit = apply_memory_limit,
};
