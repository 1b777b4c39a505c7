/* Fits a volume into the room that its file system really has, and keeps its reserve filled.
 *
 *     | the volume's files ............ | reserve | free |  other files  |
 *     |<-------------------- allowed ------------------->|
 *     |<------------- the limit in force ------>| margin |
 *
 * The limit in force is that, or --store-size if it is less. The reserve (base/reserve.h)
 * holds the margin and all that space.h keeps free. So when another file takes what is free, the
 * volume is merely full: it can still evict, delete and compact.
 *
 * The margin takes the state files, and the writes that were admitted before the disk was seen to
 * be full. The reserve counts against --store-size, so it shrinks as the log nears that. */
#ifndef FAWND_STORE_SPACE_DISK_LIMIT_H
#define FAWND_STORE_SPACE_DISK_LIMIT_H

#include "base/util.h"

struct volume;

struct disk_limit {
    uint64_t allowed_bytes; /* UINT64_MAX if the volume has no disk, or the disk no reserve */
    bool is_exhausted;      /* nothing is free, and the reserve is empty */

    bool is_due; /* to be reviewed: first a fill of the reserve, if it needs one, then a measurement
                  */
    bool awaits_fill;
    uint64_t next_fill_ms; /* after one that fell short */
    uint64_t draws_seen;

    uint64_t own_bytes;  /* files and reserve, at the last measurement that no job disturbed */
    uint64_t peak_bytes; /* the most room, used or free, since the last fall */
    uint64_t fell_ms;    /* when another writer last took much room, or 0 */
};

/* Measures the file system now, with one system call. */
void disk_limit_measure(struct volume *volume);

/* Has the limit reviewed soon. `has_freed` says that a file has just been removed. */
void disk_limit_mark_dirty(struct volume *volume, bool has_freed);

/* Takes a review one step further, if one is due. */
void disk_limit_step(struct volume *volume);

/* These come before and after a write of the volume's files, which has been counted in `space`. */
void disk_limit_before_write(struct volume *volume);
void disk_limit_after_write(struct volume *volume);

/* How much more the log could really take, in the margin too. */
uint64_t disk_limit_room(const struct volume *volume);

/* Whether the file system is out of inodes, and making room would free some. */
bool disk_limit_lacks_inodes(const struct volume *volume);

/* Whether another writer has just taken room. It would probably take what eviction freed, too. */
bool disk_limit_is_falling(const struct volume *volume);

#endif
