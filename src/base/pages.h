/* Anonymous memory, in whole pages. */
#pragma once

#include "base/util.h"

#define HUGE_PAGE_BYTES (2 * MIB)

/* The size of the system's pages. */
size_t pages_unit_bytes(void);

/* Zeroed memory straight from the kernel, which takes no room until it is touched. With `huge`,
 * it is touched HUGE_PAGE_BYTES at a time. Like memory_zeroed(), it does not fail. */
void *pages_map(size_t bytes, bool huge);
void pages_unmap(void *pages, size_t bytes);

/* Gives back the whole pages of a mapping that lie past its first `kept_bytes`. */
void pages_discard(char *pages, size_t kept_bytes, size_t bytes);
