#include "base/reclaim.h"

#include "base/memory.h"

struct retired {
    struct list entry;
    uint64_t era; /* readers that entered in a later era cannot see the object */
    void *object;
    void (*destroy)(void *object);
};

void reclaim_init(struct reclaim *reclaim)
{
    atomic_init(&reclaim->era, 1);
    list_init(&reclaim->readers);
    list_init(&reclaim->retired);
}

void reclaim_add_reader(struct reclaim *reclaim, struct reclaim_reader *reader)
{
    atomic_init(&reader->era, 0);
    list_append(&reclaim->readers, &reader->entry);
}

void reclaim_remove_reader(struct reclaim_reader *reader)
{
    list_remove(&reader->entry);
}

void reclaim_retire(struct reclaim *reclaim, void *object, void (*destroy)(void *object))
{
    struct retired *retired = memory_zeroed(1, sizeof *retired);

    retired->era = atomic_fetch_add(&reclaim->era, 1);
    retired->object = object;
    retired->destroy = destroy;
    list_append(&reclaim->retired, &retired->entry);
}

static uint64_t oldest_era_in_use(struct reclaim *reclaim)
{
    uint64_t oldest = atomic_load(&reclaim->era);

    LIST_EACH(at, &reclaim->readers) {
        /* A read-modify-write, so that it is ordered against the one in reclaim_enter(): either
         * we see the reader inside, or it sees everything that was unlinked before this call. */
        uint64_t era = atomic_fetch_add(&CONTAINER_OF(at, struct reclaim_reader, entry)->era, 0);
        if (era != 0)
            oldest = min_u64(oldest, era);
    }
    return oldest;
}

bool reclaim_collect(struct reclaim *reclaim)
{
    if (list_is_empty(&reclaim->retired))
        return false;

    uint64_t oldest = oldest_era_in_use(reclaim);
    while (!list_is_empty(&reclaim->retired)) {
        struct retired *retired = CONTAINER_OF(reclaim->retired.next, struct retired, entry);
        if (retired->era >= oldest)
            return true;
        list_pop(&reclaim->retired);
        retired->destroy(retired->object);
        free(retired);
    }
    return false;
}
