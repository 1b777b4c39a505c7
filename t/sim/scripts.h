/* Runs with a fixed plot, for what random seeds meet too seldom. A seed varies only the timing. */
#pragma once

#include "scenario.h"

struct sim;

struct script {
    const char *name;
    struct scenario scenario;
    /* Takes the place of the random faults, once the cluster has formed and its clients run. */
    bool (*play)(struct sim *sim);
};

extern const struct script scripts[];
extern const size_t script_count;
