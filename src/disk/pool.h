/* Threads that do blocking work for one owner. They start as the work calls for them. */
#pragma once

#include "base/error.h"
#include "base/list.h"

struct disk_pool;

/* `work` is called on one of the threads, for each entry that is submitted. */
struct disk_pool *disk_pool_open(size_t threads_max, void (*work)(struct list *entry),
                                 struct error *error);

/* All that was submitted has been collected. */
void disk_pool_close(struct disk_pool *pool);

/* Readable exactly while there is something to collect. */
int disk_pool_event_fd(const struct disk_pool *pool);

void disk_pool_submit(struct disk_pool *pool, struct list *entry);

/* Moves the entries whose work is over to `finished`. With none, it makes no system call. */
void disk_pool_collect(struct disk_pool *pool, struct list *finished);
