#include "base/pages.h"

#include <sys/mman.h>
#include <unistd.h>

#include "base/memory.h"

size_t pages_unit_bytes(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
}

static size_t whole_pages(size_t bytes)
{
    return (bytes + pages_unit_bytes() - 1) & ~(pages_unit_bytes() - 1);
}

static void unmap_slack(char *from, const char *to)
{
    if (to > from)
        (void)munmap(from, (size_t)(to - from));
}

void *pages_map(size_t bytes, bool huge)
{
    size_t rounded = whole_pages(bytes);
    size_t slack = rounded >= HUGE_PAGE_BYTES ? HUGE_PAGE_BYTES : 0;
    char *mapped =
        mmap(NULL, rounded + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (mapped == MAP_FAILED)
        memory_exhausted();

    char *start = slack == 0 ? mapped : mapped + (-(uintptr_t)mapped & (slack - 1));
    unmap_slack(mapped, start);
    unmap_slack(start + rounded, mapped + rounded + slack);
    (void)madvise(start, rounded, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    return start;
}

void pages_unmap(void *pages, size_t bytes)
{
    (void)munmap(pages, bytes);
}

void pages_discard(char *pages, size_t kept_bytes, size_t bytes)
{
    size_t kept = whole_pages(kept_bytes);

    if (kept >= bytes)
        return;
    /* Or else the kernel would fill the gap again, to make a huge page. */
    (void)madvise(pages + kept, bytes - kept, MADV_NOHUGEPAGE);
    (void)madvise(pages + kept, bytes - kept, MADV_DONTNEED);
}
