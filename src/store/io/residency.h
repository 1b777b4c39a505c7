/* Which pages of each segment can be read without the device, and bringing in the others.
 *
 * Asking the kernel would cost more than the read, so each segment keeps a bit for each page. A
 * write or a fetch sets it, and a survey in the background clears it once the kernel has dropped
 * the page. A bit that is out of date costs a wait or a needless fetch, never a wrong answer. */
#ifndef FAWND_STORE_IO_RESIDENCY_H
#define FAWND_STORE_IO_RESIDENCY_H

#include "store/log/segment.h"
#include "store/store.h"

struct survey {
    size_t position; /* among the volume's segments */
    uint32_t offset;
    uint64_t owed_pages;  /* to look at as soon as there is time */
    bool has_followed_up; /* since the last tick */
};

void residency_init(struct segment *segment);
void residency_set(struct segment *segment, uint32_t offset, size_t length);

/* For any thread. The range is not empty, and has been written. */
static inline bool residency_has(const struct segment *segment, uint32_t offset, uint32_t length)
{
    if (segment->resident == NULL)
        return true;
    for (uint32_t page = offset / DISK_PAGE_BYTES; page <= (offset + length - 1) / DISK_PAGE_BYTES;
         page++) {
        uint32_t word = atomic_load_explicit(&segment->resident[page / 32], memory_order_relaxed);
        if ((word >> page % 32 & 1) == 0)
            return false;
    }
    return true;
}

/* Returns whether the frame at `offset`, or only its head, can be read without waiting. If not,
 * starts one read for it and adds that to `wait`. */
bool residency_warm(struct segment *segment, uint32_t offset, uint32_t bytes_max, bool whole,
                    struct store_wait *wait);

/* For a scan: returns whether the range can be read without waiting, and reads far ahead. */
bool residency_stream(struct segment *segment, uint32_t offset, uint32_t length);

/* Asks for a glance at the next few pages, or for a look at all of them. */
void survey_tick(struct volume *volume);
void survey_all(struct volume *volume);

/* Returns whether it did anything. */
bool survey_step(struct volume *volume);

#endif
