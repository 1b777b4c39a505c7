/* What follows from bytes that fail their checksum, whoever finds them.
 *
 * A record whose head is intact costs only its own key. Any other may have been a write or delete
 * of any key, so its store hides every answer that does not rest on a later version. */
#ifndef FAWND_STORE_LOG_DAMAGE_H
#define FAWND_STORE_LOG_DAMAGE_H

#include "store/log/segment.h"

#define DAMAGED_RECORD "a record fails its checksum"
#define DAMAGED_VALUE "a value fails its checksum"
#define DAMAGED_HEADER "its header fails its checksum; the manifest has the same facts"

/* The bytes at `offset` are no frame. They held versions up to `version_max`. */
void damage_report_gap(struct segment *segment, uint32_t offset, uint64_t version_max);

/* The same where a frame was expected, without the bound. May wait for the device. */
void damage_report_head(struct segment *segment, uint32_t offset);

void damage_report_value(struct segment *segment, uint32_t offset, struct store *store,
                         uint64_t version);

/* Tells the operator of damage to a segment's file, which need not exist. */
void damage_announce(struct volume *volume, uint64_t segment_id, uint64_t offset, const char *what);

/* The same for damage that has cost nothing. `what` also says why. */
void damage_announce_harmless(struct volume *volume, uint64_t segment_id, uint64_t offset,
                              const char *what);

/* Records of the store up to `version_max` are gone. */
void damage_note_loss(struct store *store, uint64_t version_max);

/* For a record that stops being its key's newest. If its value was the store's latest damage, the
 * store is sound again: any other damaged value is found anew by whatever reads it. */
void damage_note_gone(struct store *store, uint64_t version);

#endif
