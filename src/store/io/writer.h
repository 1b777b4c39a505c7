/* Appends to a store's log, a segment at a time, and has it written and synced (store_sync()). */
#pragma once

#include "store/log/state.h"

/* Adds a record whose frame takes `bytes`, and returns its offset in the active segment. */
uint32_t writer_append(struct store *store, const struct record *record, uint32_t bytes);

/* Writes all that has been appended. Returns whether that advanced the store's `written`. */
bool writer_write(struct store *store);

/* Seals the active segment, if there is one. It is synced as soon as it has been written. */
void writer_seal(struct store *store);

/* Has the next write followed by a sync. With `syncs_now`, also syncs what is written now. */
void writer_owe_sync(struct store *store, bool syncs_now);

/* For a change of shape. Writes, seals and detaches the store's unclosed segments, which then sync
 * and close by themselves. The next append starts a log that is not linked to them. */
void writer_detach(struct store *store);
