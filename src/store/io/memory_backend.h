/* The memory of segments, in a volume that has no disk. */
#ifndef FAWND_STORE_IO_MEMORY_BACKEND_H
#define FAWND_STORE_IO_MEMORY_BACKEND_H

#include "base/util.h"

struct volume;

/* A full cache frees a segment for each that it starts, so one is kept to save the page faults. */
struct backing {
    char *spare;
    size_t spare_bytes;
};

char *backing_take(struct volume *volume, size_t bytes);
void backing_give(struct volume *volume, char *memory, size_t bytes);

/* Lets go of what lies past the first `used_bytes`. */
void backing_trim(char *memory, size_t used_bytes, size_t bytes);

void backing_free(struct backing *backing);

#endif
