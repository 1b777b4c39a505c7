#include "cli/admin/config_defaults.h"

#include <sys/stat.h>

#include "cli/options/option.h"

/* Does nothing if the subcommand has no such option, or it was given. */
static void default_option(struct invocation *invocation, const char *name, const char *value)
{
    const struct subcommand_option *const *options = invocation->subcommand->options;

    for (size_t i = 0; options[i] != NULL; i++)
        if (strcmp(options[i]->name, name) == 0 && invocation->values[i] == NULL)
            invocation->values[i] = value;
}

/* The words are the end of argv. The place before them is free, as --config has been read. */
static void put_word_first(struct invocation *invocation, char *word)
{
    *--invocation->words = word;
    invocation->word_count++;
}

/* A listener without TLS is preferred, since a certificate seldom names the address dialled. */
static const struct listener_config *choose_listener(const struct server_config *config)
{
    const struct listener_config *chosen = NULL;

    for (size_t i = 0; i < config->listener_count; i++) {
        const struct listener_config *listener = &config->listeners[i];
        if (listener->tcp_port > 0 &&
            (chosen == NULL || (chosen->tls != LISTENER_PLAIN && listener->tls == LISTENER_PLAIN)))
            chosen = listener;
    }
    return chosen;
}

static char *address_of(struct options *options, const struct listener_config *listener)
{
    const char *host = listener->host;

    if (host[0] == '\0' || strcmp(host, "0.0.0.0") == 0 || strcmp(host, "::") == 0)
        host = "localhost";
    return options_format(options, strchr(host, ':') != NULL ? "[%s]:%u" : "%s:%u", host,
                          (uint16_t)listener->tcp_port);
}

static bool default_server(struct options *options, struct invocation *invocation,
                           struct error *error)
{
    const struct server_config *config = &options->server;
    const struct listener_config *listener = choose_listener(config);

    if (config->unix_socket != NULL)
        put_word_first(invocation,
                       options_format(options, "%s%s",
                                      strchr(config->unix_socket, '/') != NULL ? "" : "./",
                                      config->unix_socket));
    else if (listener != NULL)
        put_word_first(invocation, address_of(options, listener));
    else
        return error_set(error, "it has no fixed TCP port or unix socket for clients");
    if (listener != NULL && listener->tls != LISTENER_PLAIN) {
        default_option(invocation, "tls", "");
        default_option(invocation, "tls-ca-file", config->tls.ca_cert);
    }
    return true;
}

static bool starts_with_server(const struct invocation *invocation)
{
    struct endpoint endpoint;
    struct error error;
    struct stat file;

    if (invocation->word_count == 0)
        return false;
    if (stat(invocation->words[0], &file) == 0)
        return S_ISSOCK(file.st_mode);
    return strchr(invocation->words[0], '/') == NULL &&
           endpoint_parse(invocation->words[0], &endpoint, &error);
}

static bool default_subject(struct options *options, struct invocation *invocation,
                            struct error *error)
{
    const struct server_config *config = &options->server;
    enum subcommand_subject subject = invocation->subcommand->subject;

    if (subject == SUBJECT_SERVER)
        return starts_with_server(invocation) || default_server(options, invocation, error);
    if (subject == SUBJECT_CLUSTER) {
        invocation->configured_peer = config->node.membership.peer_address;
        return true;
    }
    if (invocation->word_count > 0)
        return true;
    if (config->data_dir == NULL)
        return error_set(error, "it has no data-dir");
    put_word_first(invocation, options_format(options, "%s", config->data_dir));
    return true;
}

bool config_defaults_apply(struct options *options, const char *path, struct invocation *invocation,
                           struct error *error)
{
    const struct server_config *config = &options->server;

    if (!options_parse_file(options, path, error))
        return false;
    default_option(invocation, "cluster-secret-file", config->cluster_secret_file);
    default_option(invocation, "auth-file", config->auth_file);
    return default_subject(options, invocation, error) || error_wrap(error, "%s", path);
}
