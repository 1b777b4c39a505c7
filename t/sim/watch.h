/* What the simulator can see of the cluster's state. */
#pragma once

#include "process.h"

/* Takes note of the process's map, if it is the newest. */
void watch_process(struct process *process);

/* Whether no fault is in force, and every process has the newest map and says `ok`. */
bool watch_is_calm(struct sim *sim);

/* The process that runs at a node's address. */
struct process *watch_process_of(struct sim *sim, const struct map_node *node);

/* Appends lines with the newest map, and with each process's opinion. */
void watch_describe(struct sim *sim, struct buffer *text);
