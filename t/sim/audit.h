/* The checks on a cluster that has recovered and has no more load. */
#pragma once

#include "sim.h"

/* Reads every key through every front, for the history; holds the listing and the count against
 * those reads; waits for the disks to rest; and compares the replicas of each range. Returns
 * whether the run is still good. */
bool audit_run(struct sim *sim);
