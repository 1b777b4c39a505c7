/* File names that no shell has read: those in a config file, a unit or a pod's arguments, and those
 * after the '=' of an option. */
#pragma once

#include "base/error.h"

/* Removes straight or curly quotes around the name, and then expands a leading ~, ~USER, $NAME or
 * ${NAME}. A name that exists just as it is written stays so, because data may be stored there.
 *
 * Returns a string for free(), and leaves a warning in `remark` or else empties it. Returns NULL,
 * with the cause in `remark`, if the name cannot be expanded. */
char *path_expand(const char *name, struct error *remark);
