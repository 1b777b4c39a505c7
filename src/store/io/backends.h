/* The two back-ends of a volume (log/backend.h). */
#pragma once

#include "store/log/state.h"

/* With a data directory, each segment is a file that is read through a mapping. */
extern const struct backend file_backend;

/* Without one, each segment is anonymous memory. */
extern const struct backend memory_backend;

/* A full cache frees a segment for each that it starts, so one is kept to save the page faults. */
struct spare_memory {
    char *memory;
    size_t bytes;
};

void spare_memory_free(struct spare_memory *spare);
