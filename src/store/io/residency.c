#include "store/io/residency.h"

#include "store/io/fetch.h"
#include "store/log/state.h"

enum {
    READ_AHEAD_BYTES = 1 * MIB,
    SURVEY_SLICE_PAGES = 2048,
    /* Under steady pressure on memory some bits are always stale, so the survey has a limit. */
    SURVEY_EAGER_PAGES = 32 * SURVEY_SLICE_PAGES,
    SPARSE_SHARE = 8, /* with no more than this part resident, page tables are not worth keeping */
};

static uint32_t written_part(const struct segment *segment, uint32_t offset, uint64_t length)
{
    uint32_t written = segment_written(segment);
    return offset < written ? (uint32_t)min_u64(length, written - offset) : 0;
}

/* The kernel keeps a mapping's page tables when it drops the pages, at 2 MB for each GB. Mapping a
 * slice anew frees them, and costs only a minor fault for each of the few pages that are left. */
static void free_page_tables(struct segment *segment, size_t offset, size_t length)
{
    struct disk *disk = segment->volume->disk;

    (void)disk->remap(disk, segment->file, segment->view, offset, length);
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
        dropped += segment_set_page(segment, first + i, resident) && !resident;
        kept += resident;
    }
    if (dropped > 0 && kept * DISK_PAGE_BYTES <= bytes / SPARSE_SHARE)
        free_page_tables(segment, first * DISK_PAGE_BYTES, bytes);
    return dropped;
}

/* `bytes_max` bounds the frame at `offset`. */
static bool has_head(const struct segment *segment, uint32_t offset, uint32_t bytes_max)
{
    uint32_t length = written_part(segment, offset, min_u64(bytes_max, FRAME_HEAD_MAX_BYTES));
    return segment_is_resident(segment, offset, length);
}

static bool has_frame(const struct segment *segment, uint32_t offset, uint32_t length)
{
    struct frame frame;

    if (segment_is_resident(segment, offset, length))
        return true;
    /* The size class may overstate the frame by pages that have never been needed. */
    return has_head(segment, offset, length) && (!segment_decode(segment, offset, &frame) ||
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
