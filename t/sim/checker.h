/* Decides whether one memcached server could have given the answers in a history. */
#pragma once

#include "history.h"

/* Each key's operations must have an order that agrees with their times, their sessions and the
 * model, and no CAS may stand for two writes. A write in doubt takes effect at any later time, or
 * never; the search is exponential in how many of those a key has.
 *
 * On failure, appends lines that explain it. */
bool checker_accepts(const struct history *history, struct buffer *explanation);
