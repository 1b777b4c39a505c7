/* A file of "user:password" lines, as for -Y. Only digests stay in memory. */
#pragma once

#include "base/error.h"
#include "base/log.h"
#include "base/slice.h"

enum { PASSWORDS_FILE_MAX_BYTES = 1 * MIB };

struct passwords;

/* Blank lines and lines that start with '#' are skipped. Quotes or a comment within a line count as
 * part of it, with a warning. A message gives a line's number, never its text. `path` and `log`
 * outlive the result. */
struct passwords *passwords_open(const char *path, struct log *log, struct error *error);

/* Takes NULL. */
void passwords_free(struct passwords *passwords);

/* These two are for any thread. */

/* Reads the file again. A failure changes nothing. */
bool passwords_reload(struct passwords *passwords, struct error *error);

/* Its time tells nothing of which users exist, or of how close the password came. */
bool passwords_check(struct passwords *passwords, struct slice user, struct slice password);
