#include "store/cuckoo/pool.h"

#include <sys/mman.h>

#include "base/memory.h"
#include "base/pages.h"

enum {
    SMALL_ARENA_PAGES = 32,
    LARGE_PAGE_BYTES = 4096,
    /* A pool this large takes each arena as a huge page at once, since that wastes little. */
    EAGERLY_HUGE_BYTES = 32 * MIB,
    SPARE_PAGES_MAX = 256,
    TRIM_PAGES_MAX = 256,
};

static void push(struct buffer *stack, void *pointer)
{
    buffer_append(stack, (struct slice){(const char *)&pointer, sizeof pointer});
}

static void *pop(struct buffer *stack)
{
    void *pointer = NULL;

    if (buffer_length(stack) > 0) {
        stack->end -= sizeof pointer;
        memcpy(&pointer, stack->memory + stack->end, sizeof pointer);
    }
    return pointer;
}

static bool has_large_pages(const struct pool *pool)
{
    return pool->page_bytes == LARGE_PAGE_BYTES;
}

void pool_free(struct pool *pool)
{
    for (void *arena = pop(&pool->arenas); arena != NULL; arena = pop(&pool->arenas)) {
        if (has_large_pages(pool))
            pages_unmap(arena, HUGE_PAGE_BYTES);
        else
            free(arena);
    }
    buffer_free(&pool->arenas);
    buffer_free(&pool->spare);
    buffer_free(&pool->returned);
}

static void add_arena(struct pool *pool)
{
    if (has_large_pages(pool)) {
        /* The last arena is in full use, so a huge page now costs nothing. */
        if (pool->fresh != NULL)
            (void)madvise(pool->fresh - HUGE_PAGE_BYTES, HUGE_PAGE_BYTES, MADV_HUGEPAGE);
        pool->fresh = pages_map(HUGE_PAGE_BYTES, pool->used_bytes >= EAGERLY_HUGE_BYTES);
        pool->fresh_pages = HUGE_PAGE_BYTES / LARGE_PAGE_BYTES;
    } else {
        pool->fresh = memory_aligned(SMALL_ARENA_PAGES * pool->page_bytes);
        pool->fresh_pages = SMALL_ARENA_PAGES;
    }
    push(&pool->arenas, pool->fresh);
}

void *pool_take(struct pool *pool)
{
    char *page = pop(buffer_length(&pool->spare) > 0 ? &pool->spare : &pool->returned);

    pool->used_bytes += pool->page_bytes;
    if (page != NULL)
        return memset(page, 0, pool->page_bytes);
    if (pool->fresh_pages == 0)
        add_arena(pool);
    page = pool->fresh;
    pool->fresh += pool->page_bytes;
    pool->fresh_pages--;
    return page;
}

void pool_give(struct pool *pool, void *page)
{
    assert(pool->used_bytes >= pool->page_bytes);
    pool->used_bytes -= pool->page_bytes;
    push(&pool->spare, page);
}

void pool_trim(struct pool *pool)
{
    size_t spare = buffer_length(&pool->spare) / sizeof(void *);

    if (spare <= SPARE_PAGES_MAX || pool->page_bytes != pages_unit_bytes())
        return;
    for (size_t left = min_size(spare - SPARE_PAGES_MAX, TRIM_PAGES_MAX); left > 0; left--) {
        void *page = pop(&pool->spare);
        (void)madvise(page, pool->page_bytes, MADV_DONTNEED);
        push(&pool->returned, page);
    }
}
