/* Records and reports bytes that fail their checksum, whoever finds them.
 *
 * A record whose head is intact costs only its own key. Any other may have been a write or delete
 * of any key, so its store withholds every answer that does not rest on a later version. */
#pragma once

#include "store/log/segment.h"

#define DAMAGED_RECORD "a record fails its checksum"
#define DAMAGED_VALUE "a value fails its checksum"
#define DAMAGED_HEADER "its header fails its checksum; the manifest has the same facts"

/* The bytes at `offset` do not decode as a frame. They held versions up to `version_max`. */
void damage_report_gap(struct segment *segment, uint32_t offset, uint64_t version_max);

/* The same, but finds the bound by looking for the next frame. May wait for the device. */
void damage_report_head(struct segment *segment, uint32_t offset);

/* The record at `offset` has an intact head, but its value fails its checksum. */
void damage_report_value(struct segment *segment, uint32_t offset, struct store *store,
                         uint64_t version);

/* Tells the operator of damage to a segment's file, which need not exist. */
void damage_announce(struct volume *volume, uint64_t segment_id, uint64_t offset, const char *what);

/* The same for damage that has cost nothing. `what` also says why. */
void damage_announce_harmless(struct volume *volume, uint64_t segment_id, uint64_t offset,
                              const char *what);

/* Some of the store's records up to `version_max` are gone, and their keys are unknown. */
void damage_note_loss(struct store *store, uint64_t version_max);

/* Call when a record stops being its key's newest. If its value was the store's newest damage, the
 * store counts as sound again. An older damaged value is found anew by whatever reads it. */
void damage_note_gone(struct store *store, uint64_t version);
