#include "base/memory.h"
#include "base/pages.h"
#include "store/io/backends.h"
#include "store/space/excess.h"

/* A smaller segment comes from malloc(). */
#define MAPPED_MIN_BYTES (32 * KIB)

/* Without huge pages, a segment for one value this large would spend its time in page faults. */
#define HUGE_SEGMENT_BYTES (8 * HUGE_PAGE_BYTES)

/* A segment is charged only for what it holds, while the spare is resident from end to end. The
 * working segments cover that difference for one store's active segment, but not for many. */
static bool is_recyclable(const struct volume *volume, size_t bytes)
{
    return volume->store_count == 1 && bytes == volume->space->segment_bytes;
}

void spare_memory_free(struct spare_memory *spare)
{
    if (spare->memory != NULL)
        pages_unmap(spare->memory, spare->bytes);
    *spare = (struct spare_memory){0};
}

static void create(struct segment *segment)
{
    struct volume *volume = segment->volume;
    struct spare_memory *spare = volume->spare_memory;
    size_t bytes = segment->capacity;

    if (bytes < MAPPED_MIN_BYTES) {
        segment->view = memory_resize(NULL, bytes, 1);
        return;
    }
    if (!is_recyclable(volume, spare->bytes))
        spare_memory_free(spare);
    if (bytes != spare->bytes) {
        segment->view =
            pages_map(bytes, volume->space->uses_huge_pages || bytes >= HUGE_SEGMENT_BYTES);
        return;
    }
    segment->view = spare->memory;
    *spare = (struct spare_memory){0};
}

/* There is nothing to sync, so it closes at once. */
static void seal(struct segment *segment)
{
    assert(segment->state == SEGMENT_ACTIVE);
    segment->state = SEGMENT_CLOSED;
    segment_detach(segment);
    if (segment->capacity >= MAPPED_MIN_BYTES)
        pages_discard((char *)segment->view, segment->size, segment->capacity);
}

static void release(struct segment *segment)
{
    struct spare_memory *spare = segment->volume->spare_memory;
    char *memory = (char *)segment->view;

    if (segment->capacity < MAPPED_MIN_BYTES)
        free(memory);
    else if (spare->memory == NULL && is_recyclable(segment->volume, segment->capacity))
        *spare = (struct spare_memory){memory, segment->capacity};
    else
        pages_unmap(memory, segment->capacity);
}

static void save_manifest(struct volume *volume)
{
    volume->dirty.saves_done = volume->dirty.saves_started;
}

static void apply_memory_limit(struct volume *volume)
{
    uint64_t earlier_bytes = volume->space->configured_bytes;

    space_set_wanted(volume, volume->config.memory_bytes);
    space_apply_limits(volume);
    excess_note_log_limit(volume, earlier_bytes);
}

const struct backend memory_backend = {
    .is_memory = true,
    .small_segment_factor = 4,
    .small_segment_bytes = 64 * KIB,
    .segment_step_bytes = UINT64_MAX,
    .garbage_share = 8, /* copying costs less than it does on flash */
    .create = create,
    .seal = seal,
    .release = release,
    .save_manifest = save_manifest,
    .apply_memory_limit = apply_memory_limit,
};
