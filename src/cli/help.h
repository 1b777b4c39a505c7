/* What --help, --version and --license print. */
#ifndef FAWND_CLI_HELP_H
#define FAWND_CLI_HELP_H

#include "base/buffer.h"
#include "cli/subcommand.h"

void help_usage(struct buffer *text);
void help_all_options(struct buffer *text);
void help_subcommand(struct buffer *text, const struct subcommand *subcommand);
void help_version(struct buffer *text);
void help_license(struct buffer *text);

#endif
