/* The state file `flags`: the cluster's settings as this node's command line last had them.
 *
 * The only node of a cluster may change the settings by its flags. This file tells a flag that has
 * been changed from one that is merely out of date, which must not undo `fawnd set`. */
#pragma once

#include "base/env.h"
#include "cluster/map/map_settings.h"

/* The flags of the last start. They are all 0 if there is no file, and `flags` if it is damaged. */
struct map_settings flags_file_load(const struct env *env, struct map_settings flags);

/* Blocks to write the file, unless it has these already. A failure is only logged. */
void flags_file_update(const struct env *env, struct map_settings flags);
