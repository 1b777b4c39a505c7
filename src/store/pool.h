/* Equal pages of memory for the index.
 *
 * Tables change size all the time. Built from pages that are all alike, they leave no holes behind
 * them, and the pages can come from arenas that the kernel backs with huge pages. */
#ifndef FAWND_STORE_POOL_H
#define FAWND_STORE_POOL_H

#include "base/buffer.h"

struct pool {
    size_t page_bytes;
    uint64_t used_bytes;

    /* The rest is private, and starts zeroed. The buffers are stacks of pointers. */
    struct buffer arenas;
    struct buffer spare;    /* pages that were given back */
    struct buffer returned; /* the same, but their memory has gone back to the kernel */
    char *fresh;
    size_t fresh_pages;
};

void pool_free(struct pool *pool);

/* Returns a zeroed page that starts on a cache line. */
void *pool_take(struct pool *pool);
void pool_give(struct pool *pool, void *page);

/* Returns a few spare pages to the kernel, if there are many. */
void pool_trim(struct pool *pool);

/* Zeroed memory straight from the kernel, which takes no room until it is touched. With `huge`,
 * it is touched HUGE_PAGE_BYTES at a time. Like memory_zeroed(), it does not fail. */
void *pages_map(size_t bytes, bool huge);
void pages_unmap(void *pages, size_t bytes);

/* Gives back the whole pages of a mapping that lie past its first `kept_bytes`. */
void pages_discard(char *pages, size_t kept_bytes, size_t bytes);

#define HUGE_PAGE_BYTES (2 * MIB)

#endif
