#include "fake_pages.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include "base/disk.h"

enum { SIZE_CLASSES = 48, SPARES_MAX = 1024 };

/* Each class holds mappings of one power of two. */
static struct spares {
    char *mappings[SPARES_MAX];
    size_t count;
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

char *fake_pages_new(size_t length)
{
    unsigned size_class = class_of(length);
    struct spares *spares = &classes[size_class];

    if (spares->count > 0) {
        char *bytes = spares->mappings[--spares->count];
        ASAN_UNPOISON_MEMORY_REGION(bytes, bytes_of(size_class));
        return bytes;
    }

    char *bytes = mmap(NULL, bytes_of(size_class), PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(bytes != MAP_FAILED);
    return bytes;
}

void fake_pages_free(char *bytes, size_t length, size_t used)
{
    unsigned size_class = class_of(length);
    struct spares *spares = &classes[size_class];

    if (spares->count == SPARES_MAX) {
        munmap(bytes, bytes_of(size_class));
        return;
    }
    memset(bytes, 0, used);
    ASAN_POISON_MEMORY_REGION(bytes, bytes_of(size_class));
    spares->mappings[spares->count++] = bytes;
}
