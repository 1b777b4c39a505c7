/* The faults of disks. Each returns whether it found something to do. */
#pragma once

#include "sim.h"

bool drop_cache(struct sim *sim);
bool hang_disk(struct sim *sim);
bool fail_writes(struct sim *sim);

/* The pages stay in the cache, where the next start finds them. A later power cut would show it if
 * that start had taken them for synced. */
bool fail_syncs(struct sim *sim);

bool fail_device(struct sim *sim);

/* The node must not stop, and must come back by itself. While it has a roomy store's reserve, no
 * client may lose an item or be refused for room either. */
bool fill_disk(struct sim *sim);

/* Under the cache, so that only the scrub can find it. Until it has, the cluster is not calm. */
bool rot_device(struct sim *sim);

/* Damage can lie unnoticed in a cluster that looks well, so it is the last fault of its run. */
bool damage_disk(struct sim *sim);
