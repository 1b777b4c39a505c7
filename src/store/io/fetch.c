#include "store/io/fetch.h"

#include "base/memory.h"
#include "store/io/lifetime.h"
#include "store/log/state.h"

enum { COPY_BYTES = 2 * DISK_PAGE_BYTES, COPIES_MAX = 128 };

struct fetch {
    struct disk_fetch read;
    struct list entry;
    struct segment *segment; /* pinned */
    struct store_wait *wait;
    char copy[];
};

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

    /* A read of the view tries the device again. If that fails too it gives zeroes, which count as
     * damage. */
    if (result < 0)
        log_warning(volume->env->log,
                    "cannot read %s/%s at offset %llu: %s; if a second try fails too, those "
                    "records count as damaged: check the disk",
                    volume->path, file_name_of(FILE_SEGMENT, segment->header.id).text,
                    (unsigned long long)read->offset, strerror(-result));
    segment_set_resident(segment, (uint32_t)read->offset, read->length);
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

void fetch_start(struct segment *segment, uint32_t offset, uint32_t length, struct store_wait *wait)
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
