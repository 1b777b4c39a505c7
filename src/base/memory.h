/* Allocation that does not fail.
 *
 * Every size that a client or peer can influence is bounded before it gets here, so a refusal by
 * the allocator means that the machine is out of memory. The process then says so and aborts,
 * which loses nothing that was acknowledged. Release with free(). */
#pragma once

#include <stdlib.h>

#include "base/util.h"

/* Returns `count` zeroed elements. */
void *memory_zeroed(size_t count, size_t element_bytes) __attribute__((returns_nonnull));

/* Returns zeroed bytes that share no cache line with another allocation. */
void *memory_aligned(size_t bytes) __attribute__((returns_nonnull));

/* As realloc(), for `count` elements. */
void *memory_resize(void *old, size_t count, size_t element_bytes) __attribute__((returns_nonnull));

/* Gives the kernel the whole pages of a part of an allocation, whose contents are not needed. */
void memory_discard(char *start, size_t bytes);

char *memory_copy_string(const char *text) __attribute__((returns_nonnull));

/* Makes the allocator one pool for all threads, which keeps little more than `kept_bytes` of what
 * is freed, and does not grow its heap for an allocation of `mapped_bytes` or more. Call it before
 * threads start. */
void memory_limit_retention(size_t kept_bytes, size_t mapped_bytes);

/* Says that memory has run out, and aborts. For those who take it straight from the kernel. */
_Noreturn void memory_exhausted(void);
