/* Drives a volume at random beside a model of what each key holds.
 *
 * The model keeps every key's whole history, so it can go back to wherever a crash or a truncation
 * leaves a store. A third of the keys come in pairs whose hashes the index cannot tell apart. */
#pragma once

#include "unit/store_rig.h"

struct model;

/* Takes over a rig that is not open. */
struct model *model_new(struct rig *rig, uint64_t seed);
void model_free(struct model *model);

/* Takes random steps. Returns early if the volume cannot be opened or a store has failed. */
void model_run(struct model *model, unsigned steps);

/* From now on another file fills the disk now and then, and sometimes takes the reserve's room. */
void model_share_disk(struct model *model);

/* Ends the process. The next run starts it again. */
void model_kill(struct model *model);

/* Ends the process, and perhaps the power. Then starts again, and checks that all that was promised
 * is there and nothing else. */
void model_crash(struct model *model, bool cuts_power, enum fake_loss loss);

/* The same after a clean stop, which loses nothing. */
void model_restart(struct model *model);

/* Lets the background work finish, and checks every key, the counts, a listing and a fresh copy. */
void model_check_at_rest(struct model *model);

/* Two numbers whose keys' hashes start with the same 28 bits. */
void model_twins(size_t nth, uint32_t twins[2]);
