/* Builds a store's index from its checkpoint and log, in slices: at a start, and after a
 * truncation. Stores load side by side, so that one works while another waits for the device. */
#ifndef FAWND_STORE_RECOVERY_LOAD_H
#define FAWND_STORE_RECOVERY_LOAD_H

#include "store/store.h"

/* `is_recovery` says that the end of the log has yet to be found. */
void load_start(struct store *store, bool is_recovery);

/* Harmless for a store that is not loading. */
void load_cancel(struct store *store);

/* Whether any store is loading. */
bool load_is_under_way(const struct volume *volume);

/* Returns whether it did anything. */
bool load_step(struct volume *volume);

/* Logs the progress of a long load. */
void load_tick(struct volume *volume);

#endif
