/* Removes files that are no longer needed, off the event loop. A file goes only after the manifest
 * on disk has stopped naming it, and its bytes count against the volume until then. */
#ifndef FAWND_STORE_IO_TRASH_H
#define FAWND_STORE_IO_TRASH_H

#include "store/log/segment.h"

/* Takes over the file and view of a retired segment that nothing uses any more. */
void trash_segment(struct segment *segment);

/* Takes over a checkpoint's file, and marks the manifest dirty. */
void trash_checkpoint(struct volume *volume, uint64_t id, uint64_t bytes);

/* Starts removing the files that the saved manifest no longer names. */
void trash_empty(struct volume *volume);

/* Forgets all the files, and leaves them for the next start to remove. */
void trash_abandon(struct volume *volume);

#endif
