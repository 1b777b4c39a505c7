/* What `fawnd status` prints for a person. */
#ifndef FAWND_CLI_ADMIN_STATUS_H
#define FAWND_CLI_ADMIN_STATUS_H

#include "server/monitor/status_view.h"

void status_write_table(const struct status_view *view, struct buffer *text);

#endif
