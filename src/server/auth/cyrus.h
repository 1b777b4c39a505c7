/* Logins through Cyrus SASL (-S), configured as for memcached: by memcached.conf in
 * $SASL_CONF_PATH or the library's usual directories. The library's state belongs to the process,
 * so there is at most one of these. */
#pragma once

#include "base/buffer.h"
#include "base/log.h"
#include "server/auth/passwords.h"

struct cyrus;
struct cyrus_exchange;

enum cyrus_verdict {
    CYRUS_ACCEPTED,
    CYRUS_CHALLENGED,
    CYRUS_REFUSED,
};

/* `passwords`, unless NULL, are tried before the library's own sources of plain passwords. Fails in
 * a build without the library. */
struct cyrus *cyrus_open(struct passwords *passwords, struct log *log, struct error *error);

/* Takes NULL. */
void cyrus_free(struct cyrus *cyrus);

/* The rest are for any thread. `*exchange` is one connection's, and NULL unless it owes the answer
 * to a challenge. */

/* The names, with spaces between them. */
struct slice cyrus_mechanisms(const struct cyrus *cyrus);

/* Both append the challenge, if that is the verdict. */
enum cyrus_verdict cyrus_start(struct cyrus *cyrus, struct cyrus_exchange **exchange,
                               struct slice mechanism, struct slice data, struct buffer *challenge);
enum cyrus_verdict cyrus_step(struct cyrus *cyrus, struct cyrus_exchange **exchange,
                              struct slice data, struct buffer *challenge);

/* Does nothing if there is no exchange, and then `cyrus` may be NULL. */
void cyrus_abandon(struct cyrus *cyrus, struct cyrus_exchange **exchange);
