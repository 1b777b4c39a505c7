/* What --help, --version and --license print. */
#pragma once

#include "base/buffer.h"
#include "cli/subcommand.h"

void help_usage(struct buffer *text);
void help_all_options(struct buffer *text);
void help_subcommand(struct buffer *text, const struct subcommand *subcommand);
void help_version(struct buffer *text);
void help_license(struct buffer *text);

/* For scripts that ask `memcached` what it is: the first line of everything that it prints, and the
 * rest of its -h, in its layout. */
void help_memcached_version(struct buffer *text);
void help_memcached_options(struct buffer *text);
