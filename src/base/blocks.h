/* The memory of buffers. The large blocks among it are in one account for the whole process.
 *
 * Each large block is mapped by itself, since those in the allocator's heap leave holes there that
 * stay resident. Fresh pages cost more than the copy that fills them, so a freed block is kept for
 * any thread to use again. Kept blocks give way to those in use: whenever more memory has to be
 * mapped, they are freed until all blocks together are within the limit, or none is left. So
 * keeping blocks never raises the peak above the limit, or above the peak of those in use. */
#pragma once

#include "base/util.h"

enum {
    BLOCK_LARGE_BYTES = 192 * KIB,
    BLOCKS_KEPT_MAX = 128,
    BLOCKS_TRIM_MS = 1000,
};

/* Nothing is kept until this is called. A block of over a quarter of the limit never is. */
void blocks_set_limit(size_t limit_bytes);

/* Returns a block of at least `bytes`. It begins with the first `used_bytes` of `old`, which is a
 * block that it replaces, or NULL. Like memory_resize(), it does not fail. */
void *block_grow(void *old, size_t used_bytes, size_t bytes) __attribute__((returns_nonnull));

/* Takes NULL too. */
void block_free(void *block);

/* Frees the blocks that have been kept since the last trim, if that was BLOCKS_TRIM_MS ago. */
void blocks_trim(uint64_t now_ms);

size_t blocks_kept_bytes(void);
