/* Equal pages of memory for the index.
 *
 * Tables change size all the time. Built from pages that are all alike, they leave no holes behind
 * them, and the pages can come from arenas that the kernel backs with huge pages. */
#pragma once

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
