/* Which processes a fault may strike, and for how long. */
#pragma once

#include "sim.h"

/* Too short to be noticed, about as long as the cluster's patience, or well past it. */
uint64_t draw_duration_us(struct sim *sim);

bool is_present(const struct process *process);
bool is_untroubled(const struct process *process);
bool has_working_disk(const struct process *process);
struct process *manager_of(struct sim *sim);

/* Whether the cluster cannot do without its state, short of `fawnd forget`. */
bool keeps_the_map(const struct process *process);

bool can_crash(const struct process *process);
bool can_stop(const struct process *process);
bool is_holder(const struct process *process);
bool serves_clients(const struct process *process);
bool can_be_emptied(const struct process *process);
bool has_data_on_disk(const struct process *process);
size_t count(struct sim *sim, bool (*fits)(const struct process *process));

/* Whether the cluster would still work without it. */
bool is_dispensable(const struct process *process);

bool can_drain(const struct process *process);

/* Returns NULL if none fits. */
struct process *choose(struct sim *sim, bool (*fits)(const struct process *process));

size_t spare_copies(struct sim *sim);
void allow_loss(struct sim *sim, enum operation_kind kind, uint64_t from_us, uint64_t to_us);
bool can_grow(struct sim *sim);
