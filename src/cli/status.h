/* `fawnd status`. */
#ifndef FAWND_CLI_STATUS_H
#define FAWND_CLI_STATUS_H

#include "server/status_view.h"

int status_main(int argc, char **argv);

void status_write_table(const struct status_view *view, struct buffer *text);

/* Appends "1.5 GB", or "2 min 5 s". */
void status_write_bytes(struct buffer *text, uint64_t bytes);
void status_write_duration(struct buffer *text, uint64_t duration_ms);

#endif
