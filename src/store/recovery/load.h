/* Builds a store's index from its checkpoint and log, in slices: at a start, and after a
 * truncation. Stores load side by side, so that one works while another waits for the device. */
#pragma once

#include "store/log/state.h"

struct load_progress {
    struct volume *volume;
    struct store_wait wait; /* for the older records that those being replayed may supersede */
    uint64_t total_bytes;
    uint64_t done_bytes;
    uint64_t next_report_ms;
    bool has_reported;
};

/* Puts the store in PHASE_REBUILDING. With `is_recovery`, it first finds the end of the log. */
void load_start(struct store *store, bool is_recovery);

/* Frees the store's loader, if it has one. The caller then changes its phase. */
void load_cancel(struct store *store);

/* Does one slice for one store. Returns whether it did anything. */
bool load_step(struct volume *volume);

/* Logs the progress of a long load. */
void load_tick(struct volume *volume);
