/* The life of a segment: created, listed, retired, and freed when the last pin is gone.
 *
 * Its file then goes to the trash, as old checkpoints do. A file is removed, off the event loop,
 * only after the manifest on disk has stopped naming it. Until then it counts against the limit. */
#pragma once

#include "store/log/state.h"

/* Starts an active segment. The caller has filled in all of the header but `id` and `salt`. */
struct segment *segment_create(struct volume *volume, struct segment_header header,
                               uint32_t capacity);

/* Makes a sealed segment of an open file of `size` bytes, and takes over the descriptor. Returns
 * NULL, and a -errno in `*result`, if the file cannot be mapped. */
struct segment *segment_adopt(struct volume *volume, const struct segment_header *header, int file,
                              uint32_t size, int *result);

/* Removes its extents and takes it off the list. Neither the index nor GC may point to it. Its file
 * goes when neither readers nor the manifest on disk know of it. */
void segment_retire(struct segment *segment);

/* A pinned segment keeps its view and its open file even when it has been retired. */
void segment_pin(struct segment *segment);
void segment_unpin(struct segment *segment);

/* Frees it at once, whatever its pins, and leaves its file on the disk. */
void segment_free(struct segment *segment);

/* Puts a checkpoint's file in the trash, and marks the manifest dirty. */
void trash_checkpoint(struct volume *volume, uint64_t id, uint64_t bytes);

/* Starts removing the files that the saved manifest no longer names. */
void trash_empty(struct volume *volume);

/* Forgets all the files, and leaves them for the next start to remove. */
void trash_abandon(struct volume *volume);
