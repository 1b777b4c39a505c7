/* What --help, --version and --license print. */
#ifndef FAWND_CLI_HELP_H
#define FAWND_CLI_HELP_H

#include "base/buffer.h"

void help_usage(struct buffer *text);
void help_version(struct buffer *text);
void help_license(struct buffer *text);

#endif
