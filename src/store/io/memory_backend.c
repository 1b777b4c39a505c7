#include "store/io/memory_backend.h"

#include "base/memory.h"
#include "base/pages.h"
#include "store/log/state.h"

enum {
    MAPPED_MIN_BYTES = 32 * KIB /* less than this comes from malloc() */
};

/* A segment for one value this large would spend most of its time in page faults. */
#define HUGE_SEGMENT_BYTES (8 * HUGE_PAGE_BYTES)

/* A segment is charged only for what it holds, while the spare is resident from end to end. The
 * reserve covers that difference for one store's active segment, but not for many. */
static bool is_recyclable(const struct volume *volume, size_t bytes)
{
    return volume->store_count == 1 && bytes == volume->space.segment_bytes;
}

char *backing_take(struct volume *volume, size_t bytes)
{
    struct backing *backing = &volume->backing;
    char *spare = backing->spare;

    if (bytes < MAPPED_MIN_BYTES)
        return memory_resize(NULL, bytes, 1);
    if (!is_recyclable(volume, backing->spare_bytes))
        backing_free(backing);
    if (backing->spare == NULL || bytes != backing->spare_bytes)
        return pages_map(bytes, volume->space.uses_huge_pages || bytes >= HUGE_SEGMENT_BYTES);
    *backing = (struct backing){0};
    return spare;
}

void backing_give(struct volume *volume, char *memory, size_t bytes)
{
    if (bytes < MAPPED_MIN_BYTES)
        free(memory);
    else if (volume->backing.spare == NULL && is_recyclable(volume, bytes))
        volume->backing = (struct backing){memory, bytes};
    else
        pages_unmap(memory, bytes);
}

void backing_trim(char *memory, size_t used_bytes, size_t bytes)
{
    if (bytes >= MAPPED_MIN_BYTES)
        pages_discard(memory, used_bytes, bytes);
}

void backing_free(struct backing *backing)
{
    if (backing->spare != NULL)
        pages_unmap(backing->spare, backing->spare_bytes);
    *backing = (struct backing){0};
}
