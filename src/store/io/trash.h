/* Files on their way out. One is removed, off the event loop, only after the manifest on disk has
 * stopped naming it, and its bytes count against the volume until then. */
#ifndef FAWND_STORE_IO_TRASH_H
#define FAWND_STORE_IO_TRASH_H

#include "store/log/segment.h"

/* Takes over the file and view of a retired segment that nothing uses any more. */
void trash_segment(struct segment *segment);

void trash_checkpoint(struct volume *volume, uint64_t id, uint64_t bytes);

/* Starts removing the files whose turn has come. */
void trash_empty(struct volume *volume);

bool trash_is_removing(const struct volume *volume);

/* Forgets them all, and leaves them for the next start to remove. */
void trash_abandon(struct volume *volume);

#endif
