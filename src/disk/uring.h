/* Fetches through io_uring. */
#pragma once

#include "base/disk.h"

struct disk_uring;

/* Returns NULL where io_uring is not built in, not in the kernel, or forbidden. */
struct disk_uring *disk_uring_open(void);
void disk_uring_close(struct disk_uring *uring);

/* Readable exactly while there is something to collect. */
int disk_uring_event_fd(const struct disk_uring *uring);

/* Starts as many of the `waiting` fetches as there is room for, with one system call. Their
 * `result` starts at 0, and counts the bytes read until they are finished. */
void disk_uring_start(struct disk_uring *uring, struct list *waiting);

/* Moves each fetch whose read is over to `finished`, or back to `waiting` if it needs another.
 * Makes no system call. */
void disk_uring_collect(struct disk_uring *uring, struct list *waiting, struct list *finished);
