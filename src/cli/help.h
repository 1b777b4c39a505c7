/* What --help, --version and --license print. */
#pragma once

#include "cli/options/options.h"

/* What the options ask for. Under the name `memcached` it has that program's first line and the
 * layout of its -h, for scripts that ask what it is. */
void help_about(struct buffer *text, const struct options *options);

void help_all_options(struct buffer *text);
void help_subcommand(struct buffer *text, const struct subcommand *subcommand);
