/* An operator changes the cluster's settings with `fawnd set`. The processes keep their flags. */
#pragma once

#include "sim.h"

bool change_replicas(struct sim *sim);
bool change_min_replicas(struct sim *sim);
bool change_failure_timeout(struct sim *sim);
