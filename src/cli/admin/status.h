/* What `fawnd status` prints for a person. */
#pragma once

#include "server/monitor/status_view.h"

void status_write_table(const struct status_view *view, struct buffer *text);

/* Appends words such as "2 of 3 voting, so no more may fail". */
void status_write_tally(const struct voter_tally *tally, struct buffer *text);
