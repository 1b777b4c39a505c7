/* A fetch is an asynchronous read that brings part of a segment into the page cache.
 *
 * The first touch of a mapped page costs more than the read itself, and most cold records are
 * wanted once. So a short fetch also fills a buffer, which the waiting request reads in that turn.
 */
#ifndef FAWND_STORE_IO_FETCH_H
#define FAWND_STORE_IO_FETCH_H

#include "store/log/segment.h"
#include "store/store.h"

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

/* Reads a range that has been written, and adds that to `wait`, which is NULL for a scan. */
void fetch_start(struct segment *segment, uint32_t offset, uint32_t length,
                 struct store_wait *wait);

/* segment_decode(), from a copy if there is one. */
bool fetch_decode(const struct segment *segment, uint32_t offset, struct frame *frame);

#endif
