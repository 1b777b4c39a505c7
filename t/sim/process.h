/* One machine and the fawnd on it, driven as the server drives it. */
#pragma once

#include "fake_disk.h"
#include "fake_election.h"
#include "fake_network.h"
#include "front/front.h"
#include "timeline.h"

enum {
    WORKERS_MAX = 2,
    TURN_MAX_US = 30, /* from a wake to the turn that it asks for */
    PROCESS_ADDRESS_BYTES = 16,
    PROCESS_FILE_NAME_BYTES = 32,
    PROCESS_JOIN_BYTES = 256,
};

/* The sizes of stores, which some machines double. */
#define ROOMY_BYTES (64 * MIB)
#define TINY_BYTES (512 * KIB)

enum process_state {
    PROCESS_DOWN,
    PROCESS_RUNNING,
    PROCESS_PAUSED,
    PROCESS_GONE, /* for good */
};

enum ending {
    ENDING_CRASH,
    ENDING_LOST_CACHE, /* the file system is shut down and mounted again, with no reboot */
    ENDING_POWER_CUT,
    ENDING_WIPE, /* a power cut, and a new disk */
};

struct worker {
    struct process *process;
    struct front *front;
    struct fake_endpoint endpoint;
    struct timer turn;
};

struct process {
    struct sim *sim;
    unsigned host;
    char name[PROCESS_ADDRESS_BYTES];
    char address[PROCESS_ADDRESS_BYTES];
    char join[PROCESS_JOIN_BYTES];
    enum role role;
    const char *zone;
    uint64_t capacity_bytes;
    uint64_t squeezed_bytes; /* which it is started with instead, by mistake; or 0 */
    uint64_t scrub_period_ms;
    bool alone;  /* it has no peer address */
    bool founds; /* it is not told whom to join */

    /* The machine. */
    struct clock clock;
    uint64_t booted_us;
    uint64_t rate_per_mille;
    int64_t skew_us;      /* of its wall clock, within what the model allows for */
    int64_t step_seconds; /* and beyond that */
    struct log log;
    struct fake_disk *disk; /* or NULL */
    struct timer disk_step;

    /* The running program. */
    enum process_state state;
    struct node *node;
    struct fake_endpoint endpoint;
    struct fake_voter voter;
    struct timer poll;
    struct worker workers[WORKERS_MAX];
    size_t worker_count;
    bool leaving;
    bool failed;  /* it has called `fail`, and is as good as gone */
    bool removed; /* and that was for being out of the cluster */

    /* What the faults have in store for it. */
    struct timer start;
    struct timer resume;
    struct timer end;
    enum ending ending;   /* when `end` fires, the disk goes off, or it fails */
    uint64_t downtime_us; /* after that */
    bool disk_is_faulty;  /* which excuses a failure, until it has ended */
    bool disk_is_damaged; /* which does too, and then the disk is replaced */
    bool disk_is_full;    /* which excuses nothing, and outlasts a restart */
    bool disk_misreads;   /* or once did, so that sound files may seem damaged */
    char rotten_file[PROCESS_FILE_NAME_BYTES]; /* that the scrub has yet to find, or empty */
    bool draining;
};

/* Returns a new machine, whose process is down. */
struct process *process_add(struct sim *sim, enum role role);
void process_free(struct process *process);

void process_start_after(struct process *process, uint64_t delay_us);

/* Ends it now, and starts it again later. */
void process_end(struct process *process, enum ending ending, uint64_t downtime_us);

/* The same after `delay_us`, or as soon as its disk goes off. */
void process_doom(struct process *process, enum ending ending, uint64_t delay_us,
                  uint64_t downtime_us);

/* As on SIGTERM. */
void process_leave(struct process *process, uint64_t downtime_us);

/* Ends it for good. */
void process_retire(struct process *process);

void process_pause(struct process *process, uint64_t duration_us);

/* Whether it runs, and what it does now can be seen outside. */
bool process_is_alive(const struct process *process);

/* Whether its disk is full, or has damage that its scrub has yet to find. */
bool process_has_disk_trouble(struct process *process);

/* Has its turn soon, because something has happened on its event loop. */
void worker_wake(struct worker *worker);
