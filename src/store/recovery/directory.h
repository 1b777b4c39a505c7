/* Opens a data directory: reads the manifest, and opens the stores and segments that it lists. */
#pragma once

#include "store/log/state.h"

/* Gives a new volume the file back-end and the directory's contents, and removes the files that
 * nothing refers to. Blocks. On failure the volume is fit only to be freed. */
bool directory_open(struct volume *volume, struct error *error);
