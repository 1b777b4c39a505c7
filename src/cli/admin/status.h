/* What `fawnd status` prints for a person. */
#pragma once

#include "server/monitor/status_view.h"

void status_write_table(const struct status_view *view, struct buffer *text);
