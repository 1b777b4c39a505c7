/* Fits a volume into the room that its file system really has, and keeps its reserve filled.
 *
 *     | the volume's files ............ | reserve | free |  other files  |
 *     |<-------------------- allowed ------------------->|
 *     |<------------- the limit in force ------>| margin |
 *
 * The limit in force is that, or --store-size if it is less. The reserve (base/reserve.h) is as
 * large as the margin and all that space.h keeps free. So when another file takes what is free, the
 * volume is merely full: it can still evict, delete and compact.
 *
 * The margin is for the state files, and for writes that were admitted before the disk was seen to
 * be full. The reserve counts against --store-size, so it shrinks as the log nears that. */
#pragma once

#include "store/space/space.h"

struct disk_limit {
    bool has_reserve;       /* otherwise this module does nothing */
    uint64_t allowed_bytes; /* UINT64_MAX until it has been measured */
    bool is_exhausted;      /* nothing is free, and the reserve is empty */

    bool is_dirty;         /* the reserve is to be filled if need be, and the disk then measured */
    bool awaits_fill;      /* a fill has been started, and its result not looked at */
    uint64_t next_fill_ms; /* the earliest time to try again, after a fill fell short */
    uint64_t draws_seen;   /* the reserve's count of draws at the last measurement */

    uint64_t own_bytes;  /* files and reserve, at the last measurement that no job disturbed */
    uint64_t peak_bytes; /* the most room, used or free, since the last fall */
    uint64_t fell_ms;    /* when another program last took much of the room, or 0 */
};

/* Starts following the file system, if the volume's disk has a reserve. */
void disk_limit_open(struct volume *volume);

/* Asks for a new measurement. With `has_freed`, a fill that fell short is retried at once. */
void disk_limit_mark_dirty(struct volume *volume, bool has_freed);

/* Starts or ends a fill of the reserve, and measures the disk, if either is due. */
void disk_limit_step(struct volume *volume);

/* Call around a write that is already counted in the volume's `usage`. The first shrinks the
 * reserve to make way for it. The second measures the disk if the write drew on the reserve. */
void disk_limit_before_write(struct volume *volume);
void disk_limit_after_write(struct volume *volume);

/* How much more the log could really take, the margin for writes included. */
uint64_t disk_limit_room(const struct volume *volume);

/* Whether the file system is out of inodes, and evicting would free some. */
bool disk_limit_lacks_inodes(const struct volume *volume);

/* Whether another program has just taken room. It would probably take what eviction freed, too. */
bool disk_limit_is_falling(const struct volume *volume);
