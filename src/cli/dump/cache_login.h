/* Finds out which protocol and which login a server wants, and logs in. */
#ifndef FAWND_CLI_DUMP_CACHE_LOGIN_H
#define FAWND_CLI_DUMP_CACHE_LOGIN_H

#include "cli/dump/cache.h"

/* Opens the cache's link, and sets its protocol. */
bool cache_login(struct cache *cache, const struct cache_access *access, struct error *error);

#endif
