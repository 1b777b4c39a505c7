/* A data directory in memory that knows what has been synced, and misbehaves on demand.
 *
 * It is for one thread, and all of its choices follow from its seed. Misuse, such as a closed file
 * number, asserts. As it comes, it has no faults, and poll() finishes every job and fetch. */
#pragma once

#include "base/disk.h"

/* The calls that can fail, as bits. */
enum fake_call {
    FAKE_CALL_OPEN = 1 << 0,
    FAKE_CALL_READ = 1 << 1,  /* also a fetch, and read_device */
    FAKE_CALL_WRITE = 1 << 2, /* also truncate and allocate */
    FAKE_CALL_SYNC = 1 << 3,  /* of a file or of the directory */
    FAKE_CALL_NAME = 1 << 4,  /* rename, remove */
    FAKE_CALL_OTHER = 1 << 5, /* size, list, free_bytes, map, remap */
    FAKE_CALL_CHANGE = FAKE_CALL_OPEN | FAKE_CALL_WRITE | FAKE_CALL_SYNC | FAKE_CALL_NAME,
    FAKE_CALL_ANY = FAKE_CALL_CHANGE | FAKE_CALL_READ | FAKE_CALL_OTHER,
};

enum fake_fault {
    /* That call gives `fault_error`. A write may be partly done. After a failed sync of a file, as
     * on Linux, its unsynced writes can still be read but may never reach the device. */
    FAKE_FAULT_FAIL_ONCE,
    FAKE_FAULT_FAIL_FROM, /* so does every later call of those kinds */
    FAKE_FAULT_POWER_OFF, /* before that call: see `off` */
};

/* What a power cut does to unsynced writes and names. Synced bytes are never harmed, unless an
 * unsynced write covers them. */
enum fake_loss {
    FAKE_LOSS_RANDOM, /* one of the others, for each file and for the directory */
    FAKE_LOSS_KEEP,
    FAKE_LOSS_DROP,
    FAKE_LOSS_TEAR,   /* keeps a prefix of them, to the byte */
    FAKE_LOSS_GARBLE, /* keeps, drops or scrambles each sector; keeps or drops each name change */
    FAKE_LOSS_COUNT,
};

struct fake_disk_stats {
    uint64_t calls;        /* that could have failed */
    uint64_t measurements; /* of those, calls of free_bytes(), which need no device */
    uint64_t writes;
    uint64_t written_bytes;
    uint64_t scattered_writes; /* that did not start at the end of their file */
    uint64_t syncs;            /* of files and of the directory */
    uint64_t fetches;
    uint64_t cold_fetches; /* fetches that met a cold page: reads of the device */
    uint64_t cold_reads;   /* read() calls that met one */
    uint64_t faults;       /* calls that were made to fail, or found the disk full */
    uint64_t device_bytes; /* read by read_device() */
    uint64_t remaps;
    uint64_t used_bytes;
    uint64_t peak_used_bytes;
    uint64_t peak_stored_bytes; /* the same without the reserve */
    size_t open_files;
    size_t views;
};

struct fake_disk {
    struct disk disk;
    struct fake_disk_stats stats;

    /* A test may change these at any time. */
    uint64_t capacity_bytes; /* past it, writes get -ENOSPC; starts at 1 GiB */
    bool is_quota;           /* free_bytes() knows nothing of that limit */
    size_t files_max;        /* past it, so do new files; starts with no limit */
    int fault_error;         /* what an armed fault gives; starts as EIO */
    bool stepped;            /* poll() runs only `done`, of what fake_disk_step() has carried out */
    bool hung;               /* no job or fetch gets anywhere, except in drain() */
    bool off; /* every call gives -EIO and changes nothing, until a crash or power cut */

    struct fake_device *device; /* private */
};

struct fake_disk *fake_disk_new(uint64_t seed);
void fake_disk_free(struct fake_disk *fake);

/* Arms one fault for the `nth` call from now (1 is the next) among `calls` (enum fake_call bits).
 * It replaces any other. An `nth` of 0 disarms. */
void fake_disk_arm(struct fake_disk *fake, enum fake_fault fault, unsigned calls, uint64_t nth);

/* Whether the fault that was last armed has struck. */
bool fake_disk_struck(const struct fake_disk *fake);

/* The process dies: jobs and fetches are forgotten without being touched, faults are disarmed, and
 * what was written stays, still unsynced. Files and views stay valid, so that their owner can be
 * freed before or after. */
void fake_disk_crash(struct fake_disk *fake);

/* A crash in which the machine dies too. What is left is synced. Returns whether anything
 * unsynced was at stake. */
bool fake_disk_power_cut(struct fake_disk *fake, enum fake_loss loss);

/* Everything reaches the device, as it does in time by itself. */
void fake_disk_settle(struct fake_disk *fake);

/* Runs `work` of one job, or reads for one fetch, chosen at random. Returns whether it could. */
bool fake_disk_step(struct fake_disk *fake);

/* Whether fake_disk_step() has something to do, and whether a `done` awaits poll(). */
bool fake_disk_can_step(const struct fake_disk *fake);
bool fake_disk_has_finished(const struct fake_disk *fake);

/* Makes about `percent` of all pages cold: resident() denies them until they are fetched, read or
 * written. Views show cold pages all the same, as real ones do after a wait. */
void fake_disk_drop_cache(struct fake_disk *fake, unsigned percent);

/* The files, in order of name. A name or contents is valid until the next change. */
size_t fake_disk_file_count(const struct fake_disk *fake);
const char *fake_disk_file_name(const struct fake_disk *fake, size_t position);
bool fake_disk_has_file(const struct fake_disk *fake, const char *name);
struct slice fake_disk_contents(const struct fake_disk *fake, const char *name);

/* Changes from outside: at once, durable, and not counted. All but the first need the file. */
void fake_disk_put(struct fake_disk *fake, const char *name, struct slice contents);
void fake_disk_flip_bit(struct fake_disk *fake, const char *name, uint64_t bit);
void fake_disk_truncate(struct fake_disk *fake, const char *name, uint64_t bytes);
void fake_disk_remove(struct fake_disk *fake, const char *name);

/* Whether the device has the same bytes of the file as the cache. */
bool fake_disk_device_has(const struct fake_disk *fake, const char *name);

/* Flips a bit on the device, and not in the cache. Returns false if the device does not have it. */
bool fake_disk_rot_bit(struct fake_disk *fake, const char *name, uint64_t bit);

/* Another file takes all the room but `left_bytes`, and then goes. So does a fault of ENOSPC. */
void fake_disk_fill(struct fake_disk *fake, uint64_t left_bytes);
void fake_disk_make_room(struct fake_disk *fake);
