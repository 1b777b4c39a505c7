/* Logins through Cyrus SASL (-S), configured as for memcached: by memcached.conf in
 * $SASL_CONF_PATH or the library's usual directories. The library's state belongs to the process,
 * so there is at most one of these. */
#pragma once

#include "base/buffer.h"
#include "base/log.h"
#include "proto/admin.h"
#include "server/auth/passwords.h"

struct cyrus;
struct cyrus_exchange;

enum cyrus_verdict {
    CYRUS_ACCEPTED,
    CYRUS_CHALLENGED,
    CYRUS_REFUSED,
    CYRUS_LISTED,
};

/* `passwords`, unless NULL, are tried before the library's own sources of plain passwords. Fails in
 * a build without the library. */
struct cyrus *cyrus_open(struct passwords *passwords, struct log *log, struct error *error);

/* Takes NULL. */
void cyrus_free(struct cyrus *cyrus);

/* The rest are for any thread. `*exchange` is one connection's, and NULL unless it owes the answer
 * to a challenge. */

/* Takes one of the three SASL commands. Appends the challenge if that is the verdict, and for
 * CYRUS_LISTED the names of the mechanisms, with spaces between them. */
enum cyrus_verdict cyrus_answer(struct cyrus *cyrus, struct cyrus_exchange **exchange,
                                const struct request *request, struct buffer *data);

/* Does nothing if there is no exchange, and then `cyrus` may be NULL. */
void cyrus_abandon(struct cyrus *cyrus, struct cyrus_exchange **exchange);
