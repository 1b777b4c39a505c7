/* A volume stalls when its disk is so full that even the reserve cannot take a write.
 *
 * What could not be written stays in memory, and is tried again twice a second. Meanwhile every
 * store says STORE_FAILED, so that it is given nothing more and acknowledges nothing. */
#ifndef FAWND_STORE_RECOVERY_STALL_H
#define FAWND_STORE_RECOVERY_STALL_H

#include "base/util.h"

struct volume;

struct stall {
    bool is_on;
    uint64_t retry_ms;
};

/* `cause` is for the log. Harmless if the volume has already stalled. */
void volume_stall(struct volume *volume, const char *cause);

/* Retries if that is due, and ends the stall once nothing waits for room. Returns whether it did.
 */
bool stall_step(struct volume *volume);

#endif
