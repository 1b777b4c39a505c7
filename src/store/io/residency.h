/* Tracks which pages of each segment are in the page cache, and fetches the others.
 *
 * Asking the kernel would cost more than the read, so each segment keeps a bit for each page. A
 * write or a fetch sets it. The survey, a background task, clears it once the kernel has dropped
 * the page. A bit that is out of date costs a wait or a needless fetch, never a wrong answer.
 *
 * A fetch is an asynchronous read. The first touch of a mapped page costs more than the read, and
 * most cold records are wanted once, so a short fetch also fills a buffer for the request.
 */
#pragma once

#include "store/log/state.h"

struct survey {
    size_t position; /* the next segment to look at, and the offset in it */
    uint32_t offset;
    uint64_t owed_pages;  /* to look at as soon as there is time */
    bool has_followed_up; /* stale bits have extended the survey since the last tick */
};

struct fetches {
    struct list running;
    struct list copies; /* finished, and kept for their bytes */
    struct list spare;
    size_t copy_count; /* fetches that have a buffer, in any of the lists */
    bool was_used;     /* a buffer has been asked for since the last tick */
};

void fetches_init(struct fetches *fetches);

/* Frees all fetches, even those that are running and will never finish. */
void fetches_free(struct fetches *fetches);

/* Makes the buffers of finished fetches spare. Nothing decoded from one may still be in use. */
void fetches_release(struct fetches *fetches);

/* Frees the spare buffers, if none was needed since the last tick. */
void fetches_tick(struct fetches *fetches);

/* segment_decode(), from a copy if there is one. */
bool fetch_decode(const struct segment *segment, uint32_t offset, struct frame *frame);

/* Marks a range that has just been written as resident. */
void residency_set(struct segment *segment, uint32_t offset, size_t length);

/* Returns whether the frame at `offset`, or unless `whole` just its head, can be read without
 * waiting. If not, starts one read for it and adds that to `wait`. */
bool residency_warm(struct segment *segment, uint32_t offset, uint32_t bytes_max, bool whole,
                    struct store_wait *wait);

/* For a scan: returns whether the range can be read without waiting, and reads far ahead. */
bool residency_stream(struct segment *segment, uint32_t offset, uint32_t length);

/* Ask for a survey of the next few MB, and of the whole log. */
void survey_tick(struct volume *volume);
void survey_all(struct volume *volume);

/* Surveys one slice, if any is owed. Returns whether it did. */
bool survey_step(struct volume *volume);
