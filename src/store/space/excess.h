/* Data beyond a limit that has been lowered.
 *
 * A limit that was cut by more than half may be a typing mistake, and evicting down to it could not
 * be undone. So the volume goes on under a higher one, which falls by a byte for each byte that is
 * appended: it evicts at most twice what is written, and an idle store loses nothing. The same goes
 * for keys beyond a lowered -m, and for any cut on a member of a cluster. */
#pragma once

#include "store/space/space.h"

struct excess {
    /* The limits in force meanwhile, or 0. Under -M they only say that the data does not fit. */
    uint64_t ceiling_bytes;
    uint64_t ceiling_keys;

    uint64_t earlier_bytes; /* the limit before the cut */
    bool is_from_start;     /* the data has not fitted at any time since the volume was opened */
    bool awaits_key_count;  /* the keys must be counted, once every store has loaded */
};

/* Call at a start, once the segments are known. `earlier_bytes` is the last run's limit. */
void excess_open(struct volume *volume, uint64_t earlier_bytes);

/* -m has changed while the volume is open. It limited the log, to `earlier_bytes`; or the keys. */
void excess_note_log_limit(struct volume *volume, uint64_t earlier_bytes);
void excess_note_key_limit(struct volume *volume);

/* Lowers the ceilings. An item that is written again to be kept or touched does not count. */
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
void excess_update(struct volume *volume);

/* The store size to save in the manifest. While there is an excess that is the earlier size, so
 * that a restart with the same mistyped limit is treated as a cut again. */
uint64_t excess_saved_size(const struct volume *volume);
