/* How much may be appended now. This also implements volume_demand() and volume_limit(). */
#pragma once

#include "store/space/space.h"

struct room_demand {
    uint64_t bytes; /* the size of a write that is waiting for room, or 0 */
    uint64_t until_ms;
    uint64_t overdraft_bytes; /* how large deletes may make a log that is over its limit; or 0 */
};

/* volume_room(), but for `growing`, which only the GC scheduler knows. */
struct room room_measure(const struct volume *volume);

/* When `room.bytes` is below this, compaction or else eviction should be at work. */
uint64_t room_headroom(const struct volume *volume);

/* Whether there are so many segments that small ones should be joined. */
bool room_is_fragmented(const struct volume *volume);

/* Lets a log with no working room left take the deletes that will shrink it. Under -M, once it has
 * no garbage, it may also take one more record that replaces another, as that of a touch does. */
void room_update_overdraft(struct volume *volume, bool is_growing);

/* Ends a demand that has lapsed. */
void room_tick(struct volume *volume);

/* Ends the demand if a frame of this size, which has just been appended, meets it. */
static inline void room_note_append(struct room_demand *demand, uint32_t bytes)
{
    if (bytes + SEGMENT_HEADER_BYTES + FRAME_HEAD_MAX_BYTES >= demand->bytes)
        demand->bytes = 0;
}
