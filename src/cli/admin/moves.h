/* What a subcommand shows while it waits for data to move. */
#pragma once

#include "cluster/protocol/admin.h"

enum { MOVES_PRINT_EVERY_MS = 2000 };

/* Whether some copy cannot start, because its node has no room for it. */
bool moves_wait_for_room(const struct admin_reply *status);

/* Prints a line of progress. `subcommand` is the one whose help says what to do about room. */
void moves_print(const struct admin_reply *status, size_t ranges_left, const char *subcommand);
