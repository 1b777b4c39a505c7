/* Saves a store's index beside live traffic, so that a start need replay only the end of the log.
 *
 * Tables are saved one by one in ring order, each as it is at that moment, and then a summary of
 * the extents' accounts, corrected to match. Replay covers all that was appended or compacted from
 * the beginning on, and skips a record when the index already has it or a newer one. A checkpoint
 * counts once the log is synced to where it ended, and the manifest names it. */
#ifndef FAWND_STORE_INDEX_CHECKPOINT_H
#define FAWND_STORE_INDEX_CHECKPOINT_H

#include "store/index/blockfile.h"
#include "store/store.h"

struct checkpoint {
    uint64_t id; /* 0 for none */
    uint64_t bytes;
    uint64_t summary_offset;
    uint64_t version; /* the store's last, when it ended */
};

struct checkpoint_writer {
    struct store *store; /* NULL if there is none, or it has been given up */
    struct blockfile file;
    struct checkpoint result;
    struct store_count debt; /* the store's, at the beginning */
    enum {
        WRITING_TABLES,
        AWAITING_SUMMARY,
        AWAITING_SYNC,
    } phase;
    uint64_t not_before_ms;
};

struct checkpoint_reader {
    struct store *store; /* NULL if there is none, or it has been given up */
    struct blockfile file;
    uint32_t *slots; /* today's slot for each of the checkpoint's; NULL until the summary is read */
    uint32_t slot_count;
    uint64_t next_hash;
};

/* Begins or ends a checkpoint, if one is due. No compaction is under way. */
void checkpoint_review(struct volume *volume);

/* Returns whether it did anything. */
bool checkpoint_step(struct volume *volume);

/* Gives up any that is being written or read for the store. */
void checkpoint_interrupt(struct store *store);

/* That, and discards the one that the store has. */
void checkpoint_forget(struct store *store);

/* In restore.c. */

enum restore_step {
    RESTORE_AGAIN,
    RESTORE_WAIT,
    RESTORE_DONE,
    RESTORE_FAILED, /* and logged; the index and accounts are partly filled */
};

/* Loads the store's checkpoint into an index with no tables, and extents that have been reset. */
enum restore_step restore_step(struct store *store);

/* Releases what the reader holds. Its job has finished, or never will. */
void restore_close(struct checkpoint_reader *reader);

#endif
