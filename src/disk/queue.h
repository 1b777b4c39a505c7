/* The jobs and fetches of a real disk. The contracts are those of `struct disk`. */
#pragma once

#include "base/disk.h"
#include "base/error.h"

struct disk_queue {
    struct disk disk; /* what the last four calls below are given */
    int event_fd;     /* an epoll of the two sources of completions */
    struct disk_pool *jobs;
    struct disk_uring *uring;  /* fetches go here, */
    struct disk_pool *readers; /* or else here */

    size_t outstanding; /* jobs and fetches whose `done` has not been called */
    struct list waiting_fetches;
    struct list finished_fetches;
    struct list finished_jobs;
};

/* On failure there is nothing to close. */
bool disk_queue_open(struct disk_queue *queue, bool no_io_uring, struct error *error);
void disk_queue_close(struct disk_queue *queue);

void disk_queue_submit(struct disk *disk, struct disk_job *job);
void disk_queue_fetch(struct disk *disk, struct disk_fetch *fetch);
void disk_queue_poll(struct disk *disk);
void disk_queue_drain(struct disk *disk);
