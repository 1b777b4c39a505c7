#include "server/auth/login.h"

#include <stdlib.h>

#include "proto/admin.h"

bool login_open(struct authority *authority, const struct server_config *config, struct log *log,
                struct error *error)
{
    const char *path = config->sasl ? getenv("MEMCACHED_SASL_PWDB") : config->auth_file;

    if (path != NULL) {
        authority->passwords = passwords_open(path, log, error);
        if (authority->passwords == NULL)
            return false;
    }
    if (config->sasl)
        authority->cyrus = cyrus_open(authority->passwords, log, error);
    return !config->sasl || authority->cyrus != NULL;
}

void login_close(struct authority *authority)
{
    cyrus_free(authority->cyrus);
    passwords_free(authority->passwords);
}

bool login_is_command(const struct request *request)
{
    enum admin_command command = admin_command_of(request);

    return command == ADMIN_LOGIN || command == ADMIN_SASL_LIST || command == ADMIN_SASL_START ||
           command == ADMIN_SASL_STEP;
}

void login_answer(const struct authority *authority, const struct request *request,
                  struct parser *parser, struct cyrus_exchange **exchange,
                  struct counters *counters, struct buffer *output)
{
    enum cyrus_verdict verdict = CYRUS_REFUSED;
    struct buffer data = {0};

    if (admin_command_of(request) != ADMIN_LOGIN)
        verdict = cyrus_answer(authority->cyrus, exchange, request, &data);
    else if (passwords_check(authority->passwords, request->key, request->value))
        verdict = CYRUS_ACCEPTED;

    if (verdict == CYRUS_LISTED)
        format_data(output, request, buffer_slice(&data));
    else if (verdict == CYRUS_CHALLENGED)
        format_sasl_challenge(output, request, buffer_slice(&data));
    else
        format_answer(output, request,
                      verdict == CYRUS_ACCEPTED ? ANSWER_OK : ANSWER_LOGIN_REFUSED);
    buffer_free(&data);
    if (verdict == CYRUS_LISTED)
        return;
    counters_add(counters, COUNTER_AUTH_COMMANDS, verdict != CYRUS_CHALLENGED);
    counters_add(counters, COUNTER_AUTH_ERRORS, verdict == CYRUS_REFUSED);
    parser_finish_login(parser, verdict == CYRUS_ACCEPTED);
}
