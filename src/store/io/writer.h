/* A store's tail: appending, writing and syncing. */
#ifndef FAWND_STORE_IO_WRITER_H
#define FAWND_STORE_IO_WRITER_H

#include "store/store.h"

/* Ends the active segment, if there is one. It is synced as soon as it has been written. */
void writer_seal(struct store *store);

/* Syncs all that has been appended, as soon as it has been written. */
void writer_sync_soon(struct store *store);

/* For when a segment of the store's tail has been synced further. */
void write_note_synced(struct store *store);

/* Writes and seals the tail, and lets it sync by itself. The log then starts anew. */
void writer_detach(struct store *store);

#endif
