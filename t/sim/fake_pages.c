#include "fake_pages.h"

#include <sys/mman.h>

#include "base/disk.h"

enum { SIZE_CLASSES = 48, QUARANTINED = 32, SPARES_MAX = 1024 };

/* Each class is a queue of freed mappings of one power of two. */
static struct spares {
    char *mappings[SPARES_MAX];
    size_t added;
    size_t taken;
} classes[SIZE_CLASSES];

static unsigned class_of(size_t length)
{
    unsigned bits = 0;

    while ((size_t)DISK_PAGE_BYTES << bits < length)
        bits++;
    return bits;
}

static size_t bytes_of(unsigned size_class)
{
    return (size_t)DISK_PAGE_BYTES << size_class;
}

static char *protect(char *bytes, unsigned size_class, int access)
{
    int result = mprotect(bytes, bytes_of(size_class), access);

    assert(result == 0);
    return bytes;
}

char *fake_pages_new(size_t length)
{
    unsigned size_class = class_of(length);
    struct spares *spares = &classes[size_class];

    if (spares->added - spares->taken > QUARANTINED)
        return protect(spares->mappings[spares->taken++ % SPARES_MAX], size_class,
                       PROT_READ | PROT_WRITE);

    char *bytes = mmap(NULL, bytes_of(size_class), PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(bytes != MAP_FAILED);
    return bytes;
}

void fake_pages_free(char *bytes, size_t length, size_t used)
{
    unsigned size_class = class_of(length);
    struct spares *spares = &classes[size_class];

    if (spares->added - spares->taken == SPARES_MAX)
        munmap(spares->mappings[spares->taken++ % SPARES_MAX], bytes_of(size_class));
    memset(bytes, 0, used);
    spares->mappings[spares->added++ % SPARES_MAX] = protect(bytes, size_class, PROT_NONE);
}
