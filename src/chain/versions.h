/* Issues the versions of records, which also serve as CAS values.
 *
 *      62                                12 11           0
 *     | sequence                           | node number  |
 *
 * The node number keeps two heads from issuing the same version. The sequence is reserved ahead on
 * disk and skipped on restart, so that a node does not repeat itself even if it loses its log.
 *
 * The same file has the dirty flag, which is set while the node acknowledges records that it has
 * not synced. A start that finds it set cannot know that they survived: the page cache is lost in a
 * power cut, but also with no reboot, when a file system is shut down or its device fails. */
#pragma once

#include "base/env.h"
#include "base/statefile.h"

struct versions {
    struct log *log;
    struct statefile file;
    uint64_t next;     /* sequence */
    uint64_t reserved; /* sequences below it may be issued */
    uint64_t reserving;
    bool is_dirty;      /* the flag, as it should be saved */
    bool saving_dirty;  /* as the last save that was started has it */
    bool durably_dirty; /* the flag is set on the device, and no save is clearing it */
    bool existed;       /* this is not the first start */
    bool failed;        /* the last save of the file failed */
};

/* Blocks to load the file, and writes nothing. */
bool versions_open(struct versions *versions, const struct env *env, struct error *error);
/* If the file has been lost, goes on from well past `last`, the highest version in the log. */
void versions_recover(struct versions *versions, uint64_t last);

void versions_free(struct versions *versions);

/* Skips ahead of `last`, and returns the version for the record that follows it. If none is left,
 * this starts to reserve more and returns 0. A version is not used up before versions_take(). */
uint64_t versions_prepare(struct versions *versions, uint16_t node_number, uint64_t last);
void versions_take(struct versions *versions, uint64_t version);

/* Saves the file, off the event loop, if versions are running low or the flag changes. */
void versions_save(struct versions *versions, bool is_dirty);

/* Whether no head can have issued `version` + 1 as the one after `version`. */
bool versions_gap_follows(uint64_t version);
