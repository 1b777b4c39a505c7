/* Data beyond a limit that has been lowered.
 *
 * A limit that was cut by more than half may be a typing mistake, and evicting down to it could not
 * be undone. So the volume goes on under a higher one, which falls by a byte for each byte that is
 * appended: it evicts at most twice what is written, and an idle store loses nothing. The same goes
 * for keys beyond a lowered -m, and for any cut on a member of a cluster. */
#ifndef FAWND_STORE_SPACE_EXCESS_H
#define FAWND_STORE_SPACE_EXCESS_H

#include "store/record.h"

struct volume;

struct excess {
    /* The limits in force meanwhile, or 0. Under -M they only say that the data does not fit. */
    uint64_t ceiling_bytes;
    uint64_t ceiling_keys;

    uint64_t earlier_bytes; /* the limit before the cut */
    bool is_from_start;
    bool awaits_loading; /* the keys have yet to be counted */
};

/* Once the segments are known. `earlier_bytes` is the last run's limit. */
void excess_open(struct volume *volume, uint64_t earlier_bytes);

/* The limit has been changed from `earlier_bytes` while the volume is open. */
void excess_note_new_limit(struct volume *volume, uint64_t earlier_bytes);

/* Lowers the ceilings. An item that is only written again, to be kept or touched, does not count.
 */
static inline void excess_note_append(struct excess *excess, const struct record *record,
                                      size_t bytes)
{
    if ((excess->ceiling_bytes | excess->ceiling_keys) == 0 || record->kind != RECORD_PUT ||
        record->item.cas != record->version)
        return;
    excess->ceiling_bytes -= min_u64(excess->ceiling_bytes, bytes);
    excess->ceiling_keys -= excess->ceiling_keys > 0;
}

/* Puts the ceilings in force, or ends them. Call before choosing what to evict. */
void excess_review(struct volume *volume);

/* The store size for the manifest: the earlier one while it matters, so that a second start with
 * the same mistake knows it for one too. */
uint64_t excess_saved_size(const struct volume *volume);

#endif
