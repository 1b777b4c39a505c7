/* Saves a store's index beside live traffic, so that a start need replay only the end of the log.
 *
 * Tables are saved one by one in ring order, each as it is at that moment, and then a summary of
 * the extents' accounts, corrected to match. Replay covers all that was appended or compacted since
 * the checkpoint began, and skips a record when the index has it or a newer one. A checkpoint
 * counts once the log is synced to where it ended, and the manifest names it. */
#pragma once

#include "store/index/blockfile.h"

/* A volume writes one checkpoint at a time. */
struct checkpoint_writer {
    enum {
        CHECKPOINT_OFF, /* until directory_open() turns checkpoints on */
        CHECKPOINT_IDLE,
        CHECKPOINT_WRITING_TABLES,
        CHECKPOINT_AWAITING_SUMMARY, /* which cannot be written during a compaction */
        CHECKPOINT_AWAITING_SYNC,    /* of the log, up to `result.version` */
        CHECKPOINT_ABANDONED,        /* its file is removed once no job is using it */
    } state;
    struct store *store; /* NULL unless it is writing or awaiting */
    struct blockfile file;
    struct checkpoint result; /* `bytes` is what has been booked, until the last block */
    struct store_count debt;  /* the store's, when the checkpoint began */
    uint64_t not_before_ms;   /* for the pause after a failure */
};

/* Begins a checkpoint or writes its summary, if either is due. No compaction may be under way. */
void checkpoint_schedule(struct volume *volume);

/* Writes one table, or finishes the checkpoint. Returns whether it did anything. */
bool checkpoint_step(struct volume *volume);

/* Abandons the checkpoint that is being written, if it is this store's. */
void checkpoint_interrupt(struct store *store);

/* The same, and also discards the store's saved checkpoint. */
void checkpoint_forget(struct store *store);

/* Counts a record that a start would have to replay. */
static inline void checkpoint_add_debt(struct store *store, uint32_t bytes)
{
    store->checkpoint.debt.items++;
    store->checkpoint.debt.bytes += bytes;
}
