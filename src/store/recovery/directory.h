/* Learns from a data directory which stores and segments there are. */
#ifndef FAWND_STORE_RECOVERY_DIRECTORY_H
#define FAWND_STORE_RECOVERY_DIRECTORY_H

#include "store/volume.h"

/* Fills in a new volume that has a disk, and removes the files that nothing refers to. Blocks. On
 * failure the volume is fit only to be freed. */
bool directory_open(struct volume *volume, struct error *error);

#endif
