/* Ends a stall. A volume stalls when its disk is so full that even the reserve cannot take a write.
 *
 * What could not be written stays in memory, and is tried again twice a second. Meanwhile every
 * store says STORE_FAILED, so that it is given nothing more and acknowledges nothing. */
#pragma once

#include "store/log/state.h"

/* Retries if that is due. Returns whether it ended the stall, because nothing waits for room. */
bool stall_step(struct volume *volume);
