#include "base/blocks.h"

#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "base/memory.h"

/* To ASan, a kept block counts as freed. */
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes) ((void)0)
#endif

/* Frames and requests for equal values differ by their headers, and should fit the same blocks. */
enum { ROUNDING_BYTES = 16 * KIB };

struct kept_block {
    void *memory;
    size_t bytes;
    bool is_stale; /* it was here at the last trim */
};

static struct {
    pthread_mutex_t lock;
    size_t limit_bytes;
    size_t used_bytes;
    _Atomic size_t kept_bytes;               /* is also read without the lock */
    struct kept_block kept[BLOCKS_KEPT_MAX]; /* oldest first */
    size_t kept_count;
    uint64_t trimmed_ms;
} blocks = {.lock = PTHREAD_MUTEX_INITIALIZER};

void blocks_set_limit(size_t limit_bytes)
{
    pthread_mutex_lock(&blocks.lock);
    blocks.limit_bytes = limit_bytes;
    pthread_mutex_unlock(&blocks.lock);
}

static void *remove_kept(size_t index)
{
    struct kept_block block = blocks.kept[index];

    blocks.kept_count--;
    memmove(&blocks.kept[index], &blocks.kept[index + 1],
            (blocks.kept_count - index) * sizeof block);
    blocks.kept_bytes -= block.bytes;
    ASAN_UNPOISON_MEMORY_REGION(block.memory, block.bytes);
    return block.memory;
}

/* Unmapping is slow, so other threads may take the lock meanwhile. */
static void free_oldest(void)
{
    void *memory = remove_kept(0);

    pthread_mutex_unlock(&blocks.lock);
    free(memory);
    pthread_mutex_lock(&blocks.lock);
}

static bool is_over_limit(size_t more_bytes)
{
    return blocks.used_bytes + blocks.kept_bytes + more_bytes > blocks.limit_bytes;
}

static bool fits(size_t block_bytes, size_t bytes)
{
    return block_bytes >= bytes && block_bytes - bytes <= bytes / 4;
}

/* The newest kept block that fits, or else the nearest in size. There must be one. */
static size_t find_nearest(size_t bytes)
{
    size_t nearest = 0;
    size_t least_gap = SIZE_MAX;

    for (size_t i = blocks.kept_count; i-- > 0;) {
        size_t block_bytes = blocks.kept[i].bytes;
        size_t gap = max_size(block_bytes, bytes) - min_size(block_bytes, bytes);

        if (fits(block_bytes, bytes))
            return i;
        if (gap < least_gap) {
            least_gap = gap;
            nearest = i;
        }
    }
    return nearest;
}

/* Returns a kept block that fits, or NULL. At the limit, a new block may have one that does not
 * fit: resizing that saves most of its pages, which would otherwise be freed to make room. */
static void *take_kept(size_t bytes, bool is_new)
{
    void *block = NULL;

    pthread_mutex_lock(&blocks.lock);
    if (blocks.kept_count > 0) {
        size_t index = find_nearest(bytes);

        if (fits(blocks.kept[index].bytes, bytes) || (is_new && is_over_limit(bytes))) {
            blocks.used_bytes += blocks.kept[index].bytes;
            block = remove_kept(index);
        }
    }
    pthread_mutex_unlock(&blocks.lock);
    return block;
}

/* What a block counts for. A small one is the allocator's business. */
static size_t counted_bytes(void *block)
{
    size_t bytes = malloc_usable_size(block);

    return bytes < BLOCK_LARGE_BYTES ? 0 : bytes;
}

static void *resize(void *old, size_t bytes)
{
    size_t old_bytes = counted_bytes(old);
    void *block = bytes < BLOCK_LARGE_BYTES
                      ? memory_resize(old, bytes, 1)
                      : memory_resize(old, bytes / ROUNDING_BYTES + 1, ROUNDING_BYTES);

    if (counted_bytes(block) == old_bytes)
        return block;
    pthread_mutex_lock(&blocks.lock);
    blocks.used_bytes += counted_bytes(block) - old_bytes;
    while (blocks.kept_count > 0 && is_over_limit(0))
        free_oldest();
    pthread_mutex_unlock(&blocks.lock);
    return block;
}

void *block_grow(void *old, size_t used_bytes, size_t bytes)
{
    assert(used_bytes <= bytes);
    if (old != NULL && counted_bytes(old) >= bytes)
        return old;

    void *block = bytes < BLOCK_LARGE_BYTES ? NULL : take_kept(bytes, counted_bytes(old) == 0);
    if (block == NULL)
        return resize(old, bytes);
    if (!fits(malloc_usable_size(block), bytes))
        block = resize(block, bytes);
    if (old != NULL)
        memcpy(block, old, used_bytes);
    block_free(old);
    return block;
}

/* Returns false if the block cannot be kept. */
static bool keep(void *block, size_t bytes)
{
    pthread_mutex_lock(&blocks.lock);
    assert(blocks.used_bytes >= bytes);
    blocks.used_bytes -= bytes;

    bool is_kept = bytes <= blocks.limit_bytes / 4 && blocks.kept_count < BLOCKS_KEPT_MAX &&
                   blocks.kept_bytes + bytes <= blocks.limit_bytes;
    if (is_kept) {
        blocks.kept[blocks.kept_count++] = (struct kept_block){block, bytes, false};
        blocks.kept_bytes += bytes;
        ASAN_POISON_MEMORY_REGION(block, bytes);
    }
    pthread_mutex_unlock(&blocks.lock);
    return is_kept;
}

void block_free(void *block)
{
    size_t bytes = counted_bytes(block);

    if (bytes == 0 || !keep(block, bytes))
        free(block);
}

void blocks_trim(uint64_t now_ms)
{
    pthread_mutex_lock(&blocks.lock);
    if (now_ms >= blocks.trimmed_ms + BLOCKS_TRIM_MS) {
        blocks.trimmed_ms = now_ms;
        while (blocks.kept_count > 0 && blocks.kept[0].is_stale)
            free_oldest();
        for (size_t i = 0; i < blocks.kept_count; i++)
            blocks.kept[i].is_stale = true;
    }
    pthread_mutex_unlock(&blocks.lock);
}

size_t blocks_kept_bytes(void)
{
    return atomic_load_explicit(&blocks.kept_bytes, memory_order_relaxed);
}
