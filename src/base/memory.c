#include "base/memory.h"

#include <malloc.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { HUGE_ALLOCATION_BYTES = 16 * MIB };

void memory_exhausted(void)
{
    (void)fputs("fawnd: the machine is out of memory; lower -m or -c\n", stderr);
    abort();
}

static void *checked(void *allocation)
{
    if (allocation == NULL)
        memory_exhausted();
    return allocation;
}

#ifdef __GLIBC__

void memory_limit_retention(size_t kept_bytes, size_t mapped_bytes)
{
    /* An arena for each thread would keep each thread's peak. */
    (void)mallopt(M_ARENA_MAX, 1);
    (void)mallopt(M_MMAP_THRESHOLD, (int)mapped_bytes);
    (void)mallopt(M_TRIM_THRESHOLD, (int)min_size(kept_bytes, 256 * MIB));
}

#else /* musl has one pool, and returns large blocks at once. */

void memory_limit_retention(size_t kept_bytes, size_t mapped_bytes)
{
    (void)kept_bytes;
    (void)mapped_bytes;
}

#endif

void *memory_zeroed(size_t count, size_t element_bytes)
{
    return checked(calloc(max_size(count, 1), element_bytes));
}

void *memory_aligned(size_t bytes)
{
    size_t rounded = (bytes + CACHE_LINE_BYTES - 1) / CACHE_LINE_BYTES * CACHE_LINE_BYTES;
    return memset(checked(aligned_alloc(CACHE_LINE_BYTES, rounded)), 0, rounded);
}

/* Filling fresh memory costs far more in page faults than in copying. The advice covers the whole
 * of the block's mapping, since realloc() cannot move one that has been split. */
static void prefer_huge_pages(char *block, size_t bytes)
{
    size_t offset = (uintptr_t)block % (size_t)sysconf(_SC_PAGESIZE);

    (void)madvise(block - offset, offset + bytes, MADV_HUGEPAGE);
}

void *memory_resize(void *old, size_t count, size_t element_bytes)
{
    void *block = checked(reallocarray(old, max_size(count, 1), element_bytes));

    if (count * element_bytes >= HUGE_ALLOCATION_BYTES)
        prefer_huge_pages(block, malloc_usable_size(block));
    return block;
}

void memory_discard(char *start, size_t bytes)
{
    size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    size_t skipped = -(uintptr_t)start % page_bytes;

    if (bytes >= skipped + page_bytes)
        (void)madvise(start + skipped, (bytes - skipped) / page_bytes * page_bytes, MADV_DONTNEED);
}

char *memory_copy_string(const char *text)
{
    return checked(strdup(text));
}
