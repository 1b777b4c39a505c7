/* Finds out which protocol and which login a server wants, and logs in. */
#pragma once

#include "cli/dump/cache.h"

/* Opens the cache's link, and sets its protocol. */
bool cache_login(struct cache *cache, const struct cache_access *access, struct error *error);
