#include "server/service.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>

static void warn_of_slip(const struct service *service)
{
    const char *doubt = secret_remarks(service->secret)->doubt.text;

    if (doubt[0] != '\0')
        log_warning(service->log, "%s: all nodes need exactly this file", doubt);
}

bool service_read_secrets(struct service *service, struct error *error)
{
    const struct server_config *config = service->config;

    if (config->tls.enabled) {
        service->tls = tls_open(&config->tls, error);
        if (service->tls == NULL)
            return false;
    }
    if (config->cluster_secret_file != NULL) {
        service->secret = secret_load(config->cluster_secret_file, error);
        if (service->secret == NULL)
            return false;
        warn_of_slip(service);
    }
    return login_open(&service->authority, config, service->log, error);
}

void service_close(struct service *service)
{
    login_close(&service->authority);
    secret_free(service->secret);
    tls_free(service->tls);
}

static void reload_passwords(struct service *service)
{
    struct error error;

    if (passwords_reload(service->authority.passwords, &error))
        log_notice(service->log, "reloaded the auth file");
    else
        log_warning(
            service->log,
            "%s; the old passwords stay in force until it is mended and SIGHUP is sent again",
            error.text);
}

static void reload_secret(struct service *service)
{
    uint64_t generation = secret_generation(service->secret);
    struct error error;

    if (!secret_reload(service->secret, &error)) {
        log_warning(service->log,
                    "%s; the old secret stays in force until it is mended and SIGHUP is sent again",
                    error.text);
    } else if (generation == secret_generation(service->secret)) {
        log_notice(service->log, "the cluster secret is unchanged");
    } else {
        log_notice(service->log, "loaded a new cluster secret; the old one is accepted too, until "
                                 "every node has the new one");
        warn_of_slip(service);
    }
}

void service_reload(struct service *service)
{
    struct error error;

    /* Any line makes the log let go of a file that has been rotated. */
    log_notice(service->log, "got SIGHUP; options change only at a restart");
    if (service->tls != NULL)
        (void)admin_refresh_certs(service->admin, &error);
    if (service->authority.passwords != NULL)
        reload_passwords(service);
    if (service->secret != NULL)
        reload_secret(service);
}

struct env service_env(const struct service *service, struct transport *transport)
{
    struct env env = {
        .clock = &clock_system,
        .log = service->log,
        .network = service->config->peer_listen != NULL ? transport_network(transport) : NULL,
    };

    /* Identities are drawn from the seed, so two processes must never share one. */
    if (getentropy(&env.random.state, sizeof env.random.state) != 0) {
        log_error(service->log,
                  "the kernel gives no random numbers: %s; allow the getrandom system call",
                  strerror(errno));
        abort();
    }
    return env;
}
