/* Asks the voters for their reports, over their peer ports. It has an event loop of its own, for
 * one thread, and keeps its links open between rounds. */
#pragma once

#include "peer/secret.h"
#include "voter/decide.h"

struct canvass;

/* `secret` may be NULL, and outlives the result. */
struct canvass *canvass_open(struct secret *secret, struct error *error);
void canvass_free(struct canvass *canvass); /* takes NULL */

/* Asks each of the peers but the one at `own_address`, all at once, and sets its report. One that
 * has not answered within `timeout_ms` becomes VOTER_UNREACHABLE, with the reason as its trouble.
 * `own_address` may be empty, and `cluster_id` 0. */
void canvass_ask(struct canvass *canvass, struct voter_peers *peers, const char *own_address,
                 uint64_t cluster_id, uint32_t timeout_ms);

void canvass_sleep(struct canvass *canvass, uint32_t duration_ms);

/* From any thread: ends the wait under way, and makes all later ones return at once. */
void canvass_interrupt(struct canvass *canvass);
bool canvass_is_interrupted(const struct canvass *canvass);
