#include "server/auth/cyrus.h"

#ifdef HAVE_SASL

#include <libgen.h>
#include <limits.h>
#include <pthread.h>
#include <sasl/sasl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"

/* Names the configuration file and the service, so that memcached's are used as they are. */
#define APPLICATION "memcached"

#define CALLBACK(id, function, context)                                                            \
    ((sasl_callback_t){id, (int (*)(void))(void (*)(void))(function), context})

struct cyrus {
    struct passwords *passwords;
    struct log *log;
    pthread_mutex_t lock; /* around every call: not all of the library's plugins allow threads */
    sasl_callback_t callbacks[4];
    char *config_path;
    const char *config_directory;
    char host[HOST_NAME_MAX + 1];
    struct buffer mechanisms;
};

static int on_log(void *context, int level, const char *message)
{
    struct cyrus *cyrus = context;

    /* The levels past this one may show passwords. */
    if (level <= SASL_LOG_NOTE)
        log_info(cyrus->log, "SASL: %s", message);
    return SASL_OK;
}

/* memcached's files name users with or without the host, as "user@host". */
static int check_password(sasl_conn_t *connection, void *context, const char *user,
                          const char *password, unsigned password_bytes, struct propctx *properties)
{
    struct cyrus *cyrus = context;
    struct slice offered = {password, password_bytes};
    struct buffer full_name = {0};

    (void)connection;
    (void)properties;
    buffer_printf(&full_name, "%s@%s", user, cyrus->host);
    bool plain = passwords_check(cyrus->passwords, slice_of_string(user), offered);
    bool full = passwords_check(cyrus->passwords, buffer_slice(&full_name), offered);
    buffer_free(&full_name);
    return plain || full ? SASL_OK : SASL_NOUSER;
}

static int give_config_path(void *context, const char **path)
{
    struct cyrus *cyrus = context;

    *path = cyrus->config_directory;
    return SASL_OK;
}

static void set_callbacks(struct cyrus *cyrus)
{
    sasl_callback_t *next = cyrus->callbacks;
    const char *path = getenv("SASL_CONF_PATH");
    struct stat status;

    *next++ = CALLBACK(SASL_CB_LOG, on_log, cyrus);
    if (cyrus->passwords != NULL)
        *next++ = CALLBACK(SASL_CB_SERVER_USERDB_CHECKPASS, check_password, cyrus);
    /* The library wants a directory, and would silently do without the file. */
    if (path != NULL && stat(path, &status) == 0 && S_ISREG(status.st_mode)) {
        cyrus->config_path = memory_copy_string(path);
        cyrus->config_directory = dirname(cyrus->config_path);
        *next++ = CALLBACK(SASL_CB_GETCONFPATH, give_config_path, cyrus);
    }
    next->id = SASL_CB_LIST_END;
}

static sasl_conn_t *new_connection(struct cyrus *cyrus)
{
    /* The binary protocol cannot carry a security layer, and ANONYMOUS is no login. */
    const sasl_security_properties_t properties = {.security_flags = SASL_SEC_NOANONYMOUS};
    sasl_conn_t *connection = NULL;

    if (sasl_server_new(APPLICATION, cyrus->host, NULL, NULL, NULL, NULL, 0, &connection) ==
            SASL_OK &&
        sasl_setprop(connection, SASL_SEC_PROPS, &properties) != SASL_OK)
        sasl_dispose(&connection);
    return connection;
}

static bool find_mechanisms(struct cyrus *cyrus)
{
    sasl_conn_t *connection = new_connection(cyrus);
    const char *names;
    unsigned length;

    if (connection != NULL &&
        sasl_listmech(connection, NULL, "", " ", "", &names, &length, NULL) == SASL_OK)
        buffer_append(&cyrus->mechanisms, (struct slice){names, length});
    sasl_dispose(&connection);
    return buffer_length(&cyrus->mechanisms) > 0;
}

struct cyrus *cyrus_open(struct passwords *passwords, struct log *log, struct error *error)
{
    struct cyrus *cyrus = memory_zeroed(1, sizeof *cyrus);

    cyrus->passwords = passwords;
    cyrus->log = log;
    pthread_mutex_init(&cyrus->lock, NULL);
    (void)gethostname(cyrus->host, sizeof cyrus->host - 1);
    set_callbacks(cyrus);

    int result = sasl_server_init(cyrus->callbacks, APPLICATION);
    if (result != SASL_OK)
        error_set(error, "cannot start SASL, check its " APPLICATION ".conf: %s",
                  sasl_errstring(result, NULL, NULL));
    else if (!find_mechanisms(cyrus))
        error_set(error, "SASL has no mechanism to offer: install its modules, and check mech_list "
                         "in " APPLICATION ".conf");
    else
        return cyrus;
    cyrus_free(cyrus);
    return NULL;
}

void cyrus_free(struct cyrus *cyrus)
{
    if (cyrus == NULL)
        return;
    (void)sasl_server_done();
    pthread_mutex_destroy(&cyrus->lock);
    buffer_free(&cyrus->mechanisms);
    free(cyrus->config_path);
    free(cyrus);
}

/* Starts the exchange if there is a `mechanism`, and otherwise continues it. */
static enum cyrus_verdict advance(struct cyrus *cyrus, struct cyrus_exchange **exchange,
                                  const char *mechanism, struct slice data,
                                  struct buffer *challenge)
{
    /* The library wants a NUL after the data. */
    char *input = memory_zeroed(data.length + 1, 1);
    const char *output = NULL;
    unsigned output_bytes = 0;
    int result = SASL_FAIL;

    if (data.length > 0)
        memcpy(input, data.bytes, data.length);
    pthread_mutex_lock(&cyrus->lock);
    sasl_conn_t *connection = mechanism != NULL ? new_connection(cyrus) : (sasl_conn_t *)*exchange;
    if (connection != NULL && mechanism != NULL)
        result = sasl_server_start(connection, mechanism, data.length > 0 ? input : NULL,
                                   (unsigned)data.length, &output, &output_bytes);
    else if (connection != NULL)
        result = sasl_server_step(connection, input, (unsigned)data.length, &output, &output_bytes);
    if (result == SASL_CONTINUE)
        buffer_append(challenge, (struct slice){output, output_bytes});
    else
        sasl_dispose(&connection);
    pthread_mutex_unlock(&cyrus->lock);

    explicit_bzero(input, data.length);
    free(input);
    *exchange = (struct cyrus_exchange *)connection;
    if (result == SASL_CONTINUE)
        return CYRUS_CHALLENGED;
    return result == SASL_OK ? CYRUS_ACCEPTED : CYRUS_REFUSED;
}

enum cyrus_verdict cyrus_answer(struct cyrus *cyrus, struct cyrus_exchange **exchange,
                                const struct request *request, struct buffer *data)
{
    char name[SASL_MECHNAMEMAX + 1] = {0};

    if (admin_command_of(request) == ADMIN_SASL_LIST) {
        buffer_append(data, buffer_slice(&cyrus->mechanisms));
        return CYRUS_LISTED;
    }
    if (admin_command_of(request) == ADMIN_SASL_STEP)
        return advance(cyrus, exchange, NULL, request->value, data);
    cyrus_abandon(cyrus, exchange);
    if (request->key.length == 0 || request->key.length >= sizeof name)
        return CYRUS_REFUSED;
    slice_write(name, request->key);
    return advance(cyrus, exchange, name, request->value, data);
}

void cyrus_abandon(struct cyrus *cyrus, struct cyrus_exchange **exchange)
{
    sasl_conn_t *connection = (sasl_conn_t *)*exchange;

    if (connection == NULL)
        return;
    pthread_mutex_lock(&cyrus->lock);
    sasl_dispose(&connection);
    pthread_mutex_unlock(&cyrus->lock);
    *exchange = NULL;
}

#else /* Nothing can be opened, so nobody can log in. */

struct cyrus *cyrus_open(struct passwords *passwords, struct log *log, struct error *error)
{
    (void)passwords;
    (void)log;
    error_set(error, "-S needs Cyrus SASL, and this fawnd was built without it");
    return NULL;
}

void cyrus_free(struct cyrus *cyrus)
{
    (void)cyrus;
}

enum cyrus_verdict cyrus_answer(struct cyrus *cyrus, struct cyrus_exchange **exchange,
                                const struct request *request, struct buffer *data)
{
    (void)request;
    (void)data;
    cyrus_abandon(cyrus, exchange);
    return CYRUS_REFUSED;
}

void cyrus_abandon(struct cyrus *cyrus, struct cyrus_exchange **exchange)
{
    (void)cyrus;
    *exchange = NULL;
}

#endif
