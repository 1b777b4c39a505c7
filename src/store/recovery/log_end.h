/* Finds where a store's log ends after a crash.
 *
 * The manifest and the sync marks prove the log synced up to some point. Before it, whatever cannot
 * be read is damage. After it, the first thing that cannot be read is where a write was torn: the
 * log ends there, since nothing beyond was promised to survive a power cut. */
#pragma once

#include "store/io/scan.h"

struct log_end_search {
    struct store *store;
    struct segment_scan scan; /* has no segment when a pass is over */
    struct sync_mark proven;
    bool is_verifying; /* the second pass, from `proven` on; the first reads sync marks */
};

/* The store's unclosed segments are those that the manifest did not list as closed, in order. */
void log_end_begin(struct log_end_search *search, struct store *store);

/* Returns SCAN_AGAIN, SCAN_WAIT, or SCAN_END once the log is cut and the store knows its `last`. */
enum scan_step log_end_step(struct log_end_search *search);
