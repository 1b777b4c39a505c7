#include "base/memory.h"

#include <stdio.h>
#include <string.h>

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

void *memory_zeroed(size_t count, size_t element_bytes)
{
    return checked(calloc(max_size(count, 1), element_bytes));
}

void *memory_aligned(size_t bytes)
{
    size_t rounded = (bytes + CACHE_LINE_BYTES - 1) / CACHE_LINE_BYTES * CACHE_LINE_BYTES;
    return memset(checked(aligned_alloc(CACHE_LINE_BYTES, rounded)), 0, rounded);
}

void *memory_resize(void *old, size_t count, size_t element_bytes)
{
    return checked(reallocarray(old, max_size(count, 1), element_bytes));
}

char *memory_copy_string(const char *text)
{
    return checked(strdup(text));
}
