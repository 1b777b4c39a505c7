/* Reads the checkpoint that index/checkpoint.c wrote: the summary first, then each table. */
#pragma once

#include "store/index/blockfile.h"

/* A volume reads one checkpoint at a time. */
struct checkpoint_reader {
    struct store *store; /* NULL if none is being read, or that has been cancelled */
    struct blockfile file;
    uint32_t *numbers; /* maps the file's segment numbers to today's; NULL before the summary */
    uint32_t number_count;
    uint64_t next_hash; /* where the next table starts */
};

enum restore_step {
    RESTORE_AGAIN,
    RESTORE_WAIT,
    RESTORE_DONE,
    RESTORE_FAILED, /* and logged; the index and accounts are partly filled */
};

/* Loads one block, and adds a table's size to `*done_bytes`. At the first call the store's index
 * has no tables, and its extents have been reset. */
enum restore_step restore_step(struct store *store, uint64_t *done_bytes);

/* Releases what the reader holds. Its job has finished, or never will. */
void restore_close(struct checkpoint_reader *reader);
