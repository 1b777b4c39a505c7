/* Logs in to a server that runs with -S, through Cyrus SASL's client. */
#pragma once

#include "cli/dump/cache_link.h"

/* `offered` is the server's list of mechanisms, which may point into the link's input. Tries each
 * that takes a password, the strongest first: a server may offer some that its password database
 * cannot serve. */
bool cache_sasl_log_in(struct cache_link *link, const struct cache_access *access,
                       struct slice offered, struct error *error);
