/* The keys of a running server, from `lru_crawler metadump` on a connection of its own.
 *
 * fawnd's are read as they are needed. memcached holds a lock on some of its items while it waits
 * to send more, which stops its other clients and our own fetches. So its keys are read at once,
 * into a temporary file. */
#pragma once

#include <stdio.h>

#include "cli/dump/cache.h"
#include "cli/dump/transfer.h"

struct cache_listing {
    struct cache cache;
    struct slice first_line; /* read, and not yet returned */
    FILE *spool;             /* or NULL */
    char key[KEY_MAX_BYTES];
};

/* As cache_open() and cache_close(). */
bool cache_listing_open(struct cache_listing *listing, const char *address,
                        const struct cache_access *access, struct error *error);
void cache_listing_close(struct cache_listing *listing);

/* Fills in only the item's key and deadline. */
enum source_step cache_listing_next(struct cache_listing *listing, struct item *item,
                                    struct error *error);
