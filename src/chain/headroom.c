#include "chain/headroom.h"

#define TIGHT_BYTES (64 * KIB)

struct headroom headroom_own(const struct site *site)
{
    struct room room = volume_room(site->volume);

    return (struct headroom){
        .bytes = room.bytes,
        .spare_bytes = room.spare_bytes,
        .largest_bytes = room.largest_bytes,
        .share_bytes = room.bytes / max_size(site->replica_count, 1),
        .keys = room.keys,
        .will_grow = room.growing || site->room.can_free,
        .is_tight = room.growing && (room.bytes < TIGHT_BYTES || room.keys == 0),
    };
}

struct headroom headroom_for_copies(const struct site *site)
{
    struct room room = volume_room(site->volume);
    struct headroom own = headroom_own(site);

    own.share_bytes = room.copy_bytes / max_size(site->replica_count, 1);
    own.keys = room.copy_keys;
    return own;
}

struct headroom headroom_of(const struct replica *replica)
{
    const struct site *site = replica->site;
    struct headroom least =
        replica_is_joiner(replica) ? headroom_for_copies(site) : headroom_own(site);

    if (site->room.victim == replica->store)
        least.wanted_floor = site->room.victim_floor;
    /* Writes do not wait for a joiner's room, but it may ask for eviction. */
    if (replica->copy.phase == COPY_RUNNING) {
        const struct headroom *joiner = &replica->copy.sender.ack.headroom;
        least.wanted_floor = max_u64(least.wanted_floor, joiner->wanted_floor);
        least.is_tight |= joiner->is_tight;
    }
    if (!replica_has_successor(replica) || !replica->sender.is_acked)
        return least;

    const struct headroom *after = &replica->sender.ack.headroom;
    if (after->keys == 0 || (after->bytes < least.bytes && least.keys > 0))
        least.will_grow = after->will_grow;
    least.bytes = min_u64(least.bytes, after->bytes);
    least.spare_bytes = min_u64(least.spare_bytes, after->spare_bytes);
    least.largest_bytes = min_u64(least.largest_bytes, after->largest_bytes);
    least.share_bytes = min_u64(least.share_bytes, after->share_bytes);
    least.keys = min_u64(least.keys, after->keys);
    least.wanted_floor = max_u64(least.wanted_floor, after->wanted_floor);
    least.is_tight |= after->is_tight;
    return least;
}
