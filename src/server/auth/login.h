/* Checks who a client is, by -Y or by -S. The parser sees to it that nothing else runs before. */
#pragma once

#include "proto/proto.h"
#include "server/auth/cyrus.h"
#include "server/config.h"
#include "server/counters.h"

/* Shared by all workers. With neither member, no login is needed. */
struct authority {
    struct passwords *passwords; /* -Y's, or with -S those of $MEMCACHED_SASL_PWDB */
    struct cyrus *cyrus;
};

/* Takes a zeroed struct. Call login_close() whatever the result. */
bool login_open(struct authority *authority, const struct server_config *config, struct log *log,
                struct error *error);
void login_close(struct authority *authority);

/* Whether a barrier is for login_answer(). */
bool login_is_command(const struct request *request);

/* `parser` and `exchange` are the connection's. */
void login_answer(const struct authority *authority, const struct request *request,
                  struct parser *parser, struct cyrus_exchange **exchange,
                  struct counters *counters, struct buffer *output);
