/* A running server as a source of items: one connection lists the keys, and another fetches them.
 *
 * A key that exists throughout is listed, so it is among the items unless the reader fails. */
#pragma once

#include "cli/dump/cache_listing.h"

struct cache_reader {
    struct source source;
    struct cache cache;
    struct cache_listing listing;
    bool has_listed_all;
    struct cache_command current; /* holds the key of the last item */
};

/* Close the reader whatever the result. */
bool cache_reader_open(struct cache_reader *reader, const char *address,
                       const struct cache_access *access, struct error *error);
void cache_reader_close(struct cache_reader *reader);
