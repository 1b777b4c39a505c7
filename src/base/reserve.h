/* Room that is held on the file system, for when something else has filled it.
 *
 * The file "reserve" holds blocks, and a few empty files beside it hold inodes. A call that finds
 * the disk full frees as much of them as it needs, and tries again at once. The reserve outlasts
 * the process, so a start on a full disk has it too. */
#pragma once

#include "base/disk.h"

#define RESERVE_NAME "reserve"

enum reserve_use {
    RESERVE_FOR_DATA,
    RESERVE_FOR_STATE, /* a state file, which may take the very last of it */
};

struct reserve_status {
    uint64_t held_bytes;
    uint64_t draws;     /* how often calls have had to use it */
    bool is_filling;    /* until the disk's poll() has finished reserve_fill() */
    bool is_over_quota; /* the disk was last found full although it said that it had room */
    bool is_short;      /* the disk was found full, and no fill has got all it asked for since */
    bool lacks_inodes;  /* half of the empty files have been used, and not made again */
    bool needs_fill;    /* however much it holds: it has been drawn on, or not looked at yet */
};

/* Gives the disk a reserve, of whatever an earlier process has left. Blocks, and writes nothing. */
void reserve_open(struct disk *disk);

/* Leaves the files. A fill has finished, or never will. */
void reserve_close(struct disk *disk);

/* These are the owner's, and need a disk that has a reserve. */

struct reserve_status reserve_status(const struct disk *disk);

/* Makes it hold `bytes`, or as many as there is room for, off the event loop. One at a time. */
void reserve_fill(struct disk *disk, uint64_t bytes);

/* If it holds more than `limit_bytes`, or is being filled past that, cuts it to `bytes` now. */
void reserve_limit(struct disk *disk, uint64_t limit_bytes, uint64_t bytes);

/* The last `state_bytes` are for state files alone. A draw frees `extra_bytes` more than it needs,
 * so that the next few writes need none. */
void reserve_set_terms(struct disk *disk, uint64_t state_bytes, uint64_t extra_bytes);

/* These are for any thread, and for a disk with no reserve too. */

/* The disk's open() with DISK_OPEN_EMPTY, and its write(), drawing on the reserve if need be. */
int reserve_create(struct disk *disk, enum reserve_use use, const char *name);
int reserve_write(struct disk *disk, enum reserve_use use, int file, uint64_t offset,
                  struct slice bytes);

/* Frees about `bytes`, after a call has found the disk full. Returns whether it freed any. */
bool reserve_draw(struct disk *disk, enum reserve_use use, uint64_t bytes);
