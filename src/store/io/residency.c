#include "store/io/residency.h"

#include "base/memory.h"
#include "store/io/lifetime.h"

enum {
    COPY_BYTES = 2 * DISK_PAGE_BYTES,
    COPIES_MAX = 128,
    READ_AHEAD_BYTES = 1 * MIB,
    SURVEY_SLICE_PAGES = 2048,
    /* Under steady pressure on memory some bits are always stale, so the survey has a limit. */
    SURVEY_EAGER_PAGES = 32 * SURVEY_SLICE_PAGES,
    SPARSE_SHARE = 8, /* with no more than this part resident, page tables are not worth keeping */
};

struct fetch {
    struct disk_fetch read;
    struct list entry;
    struct segment *segment; /* pinned */
    struct store_wait *wait;
    char copy[];
};

/* Readers share the cache line of the bit, so it is written only when it changes. */
static bool set_page(struct segment *segment, size_t page, bool is_resident)
{
    _Atomic uint32_t *word = &segment->resident[page / 32];
    uint32_t bits = atomic_load_explicit(word, memory_order_relaxed);
    uint32_t bit = UINT32_C(1) << page % 32;

    if (((bits & bit) != 0) == is_resident)
        return false;
    atomic_store_explicit(word, bits ^ bit, memory_order_relaxed);
    return true;
}

void residency_set(struct segment *segment, uint32_t offset, size_t length)
{
    for (size_t page = offset / DISK_PAGE_BYTES; page * DISK_PAGE_BYTES < offset + length; page++)
        set_page(segment, page, true);
}

static struct fetch *fetch_of(struct list *entry)
{
    return CONTAINER_OF(entry, struct fetch, entry);
}

void fetches_init(struct fetches *fetches)
{
    list_init(&fetches->running);
    list_init(&fetches->copies);
    list_init(&fetches->spare);
}

static size_t free_all(struct list *list)
{
    size_t count = 0;

    for (struct list *at; (at = list_pop(list)) != NULL; count++)
        free(fetch_of(at));
    return count;
}

void fetches_free(struct fetches *fetches)
{
    free_all(&fetches->running);
    free_all(&fetches->copies);
    free_all(&fetches->spare);
}

static void release(struct fetches *fetches, struct fetch *fetch)
{
    segment_unpin(fetch->segment);
    if (fetch->read.copy != NULL)
        list_append(&fetches->spare, &fetch->entry);
    else
        free(fetch);
}

void fetches_release(struct fetches *fetches)
{
    for (struct list *at; (at = list_pop(&fetches->copies)) != NULL;) {
        fetch_of(at)->segment->has_copies = false;
        release(fetches, fetch_of(at));
    }
}

void fetches_tick(struct fetches *fetches)
{
    if (!fetches->was_used)
        fetches->copy_count -= free_all(&fetches->spare);
    fetches->was_used = false;
}

static void read_done(struct disk_fetch *read, int result)
{
    struct fetch *fetch = CONTAINER_OF(read, struct fetch, read);
    struct segment *segment = fetch->segment;
    struct volume *volume = segment->volume;
    struct store_wait *wait = fetch->wait;

    /* The view tries the device again. If that fails too it reads as zeroes, which is damage. */
    if (result < 0)
        log_warning(volume->env->log,
                    "cannot read %s/%s at offset %llu: %s; if a second try fails too, those "
                    "records count as damaged: check the disk",
                    volume->path, file_name_of(FILE_SEGMENT, segment->header.id).text,
                    (unsigned long long)read->offset, strerror(-result));
    residency_set(segment, (uint32_t)read->offset, read->length);
    if (wait == NULL) {
        segment->is_reading_ahead = false;
        volume_wake(volume);
    }
    list_remove(&fetch->entry);
    if (result == 0 && read->copy != NULL) {
        segment->has_copies = true;
        list_append(&volume->fetches->copies, &fetch->entry);
    } else {
        release(volume->fetches, fetch);
    }
    if (wait != NULL && --wait->pending == 0)
        wait->done(wait);
}

static struct fetch *allocate(struct fetches *fetches, bool wants_copy)
{
    fetches->was_used |= wants_copy;
    if (wants_copy && !list_is_empty(&fetches->spare))
        return fetch_of(list_pop(&fetches->spare));
    if (!wants_copy || fetches->copy_count == COPIES_MAX)
        return memory_zeroed(1, sizeof(struct fetch));

    struct fetch *fetch = memory_zeroed(1, sizeof *fetch + COPY_BYTES);
    fetch->read.copy = fetch->copy;
    fetches->copy_count++;
    return fetch;
}

/* Reads a range that has been written, and adds that to `wait`, which is NULL for a scan. */
static void fetch_start(struct segment *segment, uint32_t offset, uint32_t length,
                        struct store_wait *wait)
{
    struct volume *volume = segment->volume;
    struct fetch *fetch = allocate(volume->fetches, wait != NULL && length <= COPY_BYTES);

    fetch->read = (struct disk_fetch){.file = segment->file,
                                      .offset = offset,
                                      .length = length,
                                      .copy = fetch->read.copy,
                                      .done = read_done};
    fetch->segment = segment;
    fetch->wait = wait;
    list_append(&volume->fetches->running, &fetch->entry);
    segment_pin(segment);
    if (wait != NULL) {
        wait->pending++;
        volume->stats.device_reads++;
    } else {
        segment->is_reading_ahead = true;
    }
    volume->disk->fetch(volume->disk, &fetch->read);
}

bool fetch_decode(const struct segment *segment, uint32_t offset, struct frame *frame)
{
    if (!segment->has_copies)
        return segment_decode(segment, offset, frame);
    LIST_EACH(at, &segment->volume->fetches->copies) {
        const struct fetch *fetch = fetch_of(at);
        if (fetch->segment == segment && fetch->read.offset == offset &&
            frame_decode((struct slice){fetch->copy, fetch->read.length},
                         segment_seed_at(segment, offset), frame))
            return true;
    }
    return segment_decode(segment, offset, frame);
}

static uint32_t written_part(const struct segment *segment, uint32_t offset, uint64_t length)
{
    uint32_t written = segment_written(segment);
    return offset < written ? (uint32_t)min_u64(length, written - offset) : 0;
}

/* Sets the bits of at most one slice from the kernel's. Returns how many pages it has dropped. */
static size_t refresh(struct segment *segment, uint32_t offset, uint32_t length)
{
    struct disk *disk = segment->volume->disk;
    unsigned char pages[SURVEY_SLICE_PAGES];
    size_t first = offset / DISK_PAGE_BYTES;
    size_t bytes = min_size(offset % DISK_PAGE_BYTES + length, sizeof pages * DISK_PAGE_BYTES);
    size_t dropped = 0;
    size_t kept = 0;

    if (disk->resident(disk, segment->view + first * DISK_PAGE_BYTES, bytes, pages) < 0)
        return 0;
    for (size_t i = 0; i * DISK_PAGE_BYTES < bytes; i++) {
        bool resident = (pages[i] & 1) != 0;
        dropped += set_page(segment, first + i, resident) && !resident;
        kept += resident;
    }
    /* The kernel keeps the page tables of dropped pages, at 2 MB for each GB. Mapping the slice
     * anew frees them, and costs only a minor fault for each of the few pages that are left. */
    if (dropped > 0 && kept * DISK_PAGE_BYTES <= bytes / SPARSE_SHARE)
        (void)disk->remap(disk, segment->file, segment->view, first * DISK_PAGE_BYTES, bytes);
    return dropped;
}

static bool has_frame(const struct segment *segment, uint32_t offset, uint32_t length)
{
    struct frame frame;

    if (segment_is_resident(segment, offset, length))
        return true;
    /* The size class may overstate the frame by pages that have never been needed. */
    return segment_is_resident(segment, offset, (uint32_t)min_u64(length, FRAME_HEAD_MAX_BYTES)) &&
           (!segment_decode(segment, offset, &frame) ||
            segment_is_resident(segment, offset, frame.bytes));
}

bool residency_warm(struct segment *segment, uint32_t offset, uint32_t bytes_max, bool whole,
                    struct store_wait *wait)
{
    uint64_t frame_max = segment->volume->config.value_max_bytes + FRAME_HEAD_MAX_BYTES;
    uint64_t wanted = bytes_max == UINT32_MAX ? frame_max : bytes_max;
    uint32_t length =
        written_part(segment, offset, whole ? wanted : min_u64(wanted, FRAME_HEAD_MAX_BYTES));

    if (length == 0 || segment_is_resident(segment, offset, length))
        return true;
    if (!segment->surveyed)
        refresh(segment, offset, length);
    if (whole ? has_frame(segment, offset, length) : segment_is_resident(segment, offset, length))
        return true;
    fetch_start(segment, offset, length, wait);
    return false;
}

/* Returns whether the range is resident. If not, sees to it that some read is under way. */
static bool read_ahead(struct segment *segment, uint32_t offset, uint32_t length)
{
    length = written_part(segment, offset, length);
    if (length == 0 || segment_is_resident(segment, offset, length))
        return true;
    if (segment->is_reading_ahead)
        return false;

    uint32_t window = written_part(segment, offset, max_u64(length, READ_AHEAD_BYTES));
    refresh(segment, offset, window);
    if (segment_is_resident(segment, offset, length))
        return true;
    fetch_start(segment, offset, window, NULL);
    return false;
}

bool residency_stream(struct segment *segment, uint32_t offset, uint32_t length)
{
    if (segment->resident == NULL)
        return true;
    if (!read_ahead(segment, offset, length))
        return false;
    read_ahead(segment, offset + length, READ_AHEAD_BYTES / 2);
    return true;
}

void survey_tick(struct volume *volume)
{
    if (volume->survey->owed_pages > 0)
        return;
    volume->survey->owed_pages = 1;
    volume->survey->has_followed_up = false;
}

void survey_all(struct volume *volume)
{
    volume->survey->owed_pages = volume->usage.log_bytes / DISK_PAGE_BYTES + volume->segment_count;
}

/* If one slice had stale bits then others probably have, so the survey goes further. */
static void follow_up(struct volume *volume, size_t dropped, size_t pages)
{
    struct survey *survey = volume->survey;

    if (survey->owed_pages > 0 || dropped == 0 || survey->has_followed_up)
        return;
    survey->has_followed_up = true;
    survey_all(volume);
    if (dropped < pages / 4)
        survey->owed_pages = min_u64(survey->owed_pages, SURVEY_EAGER_PAGES);
}

bool survey_step(struct volume *volume)
{
    struct survey *survey = volume->survey;

    if (volume->segment_count == 0 || volume->segments[0]->resident == NULL)
        survey->owed_pages = 0;
    if (survey->owed_pages == 0)
        return false;
    if (survey->position >= volume->segment_count)
        survey->position = survey->offset = 0;

    struct segment *segment = volume->segments[survey->position];
    uint32_t length = written_part(segment, survey->offset, SURVEY_SLICE_PAGES * DISK_PAGE_BYTES);
    size_t dropped = length == 0 ? 0 : refresh(segment, survey->offset, length);
    size_t pages = length / DISK_PAGE_BYTES + 1;

    survey->offset += length;
    if (length < SURVEY_SLICE_PAGES * DISK_PAGE_BYTES) {
        segment->surveyed = true;
        survey->position++;
        survey->offset = 0;
    }
    survey->owed_pages -= min_u64(survey->owed_pages, pages);
    follow_up(volume, dropped, pages);
    return true;
}
