/* An operator changes the cluster's settings with `fawnd set`. The processes keep their flags. */
#ifndef FAWND_T_SIM_SETTING_FAULTS_H
#define FAWND_T_SIM_SETTING_FAULTS_H

#include "sim.h"

bool change_replicas(struct sim *sim);
bool change_min_replicas(struct sim *sim);
bool change_failure_timeout(struct sim *sim);

#endif
