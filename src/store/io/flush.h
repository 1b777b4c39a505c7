/* Writes and syncs segment files, closes them, and advances their stores' `synced` versions.
 *
 * A call that fails for lack of room stalls the volume, and is tried again. Any other failure
 * fails the stores that have extents in the segment. */
#pragma once

#include "store/log/state.h"

/* Hands the write buffer to the kernel. Returns false, having dealt with it, on failure. */
bool segment_write(struct segment *segment);

/* Syncs what has been written, and the file's name, off the event loop. Cheap to repeat. */
void segment_sync(struct segment *segment);

/* Cuts a recovered segment short. The file is truncated when it is next synced. */
void segment_cut(struct segment *segment, uint32_t size);

/* Says that the device may lack the bytes from `offset` on, whatever a sync reports. The next sync
 * reads them back from the device, and rewrites the file if they are not there. */
void segment_distrust(struct segment *segment, uint32_t offset);

/* Whether a full disk has kept it from being written or synced. */
bool segment_awaits_room(const struct segment *segment);

/* Tries that write or sync again. Returns whether all of the segment has now been written. */
bool segment_retry(struct segment *segment);
