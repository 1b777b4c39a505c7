/* What check.c needs of volume.c, beyond the public calls. */
#pragma once

#include "store/log/state.h"

/* volume_open(), but no store starts loading. `observer` is NULL for a server. */
struct volume *volume_open_for(const struct volume_config *config, struct check_observer *observer,
                               struct error *error);

/* One slice of work, which waits for the device. Returns false when there is none left. */
bool volume_work_blocking(struct volume *volume);
