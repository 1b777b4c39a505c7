/* What the threads of a server share. */
#pragma once

#include "peer/transport.h"
#include "server/admin/admin.h"
#include "server/auth/login.h"
#include "server/tls.h"

/* Only the atomics change while the workers run. */
struct service {
    const struct server_config *config;
    struct log *log;
    struct tls *tls;       /* or NULL */
    struct secret *secret; /* or NULL */
    struct authority authority;
    struct admin *admin;
    struct node *node;
    _Atomic uint32_t connection_count;
    _Atomic size_t read_ahead_bytes;          /* of all connections: see client/read_ahead.h */
    _Atomic bool read_ahead_is_taken;         /* one connection has the turn to read far ahead */
    _Atomic uint64_t read_ahead_next_turn_ms; /* a new batch may have to wait until then */
};

/* Reads every key, certificate and password file that `config` names. Call service_close() whatever
 * the result. */
bool service_read_secrets(struct service *service, struct error *error);
void service_close(struct service *service);

/* For SIGHUP: reads the certificates, the passwords and the cluster secret again. Each that is bad
 * stays as it was. Logs the outcome. */
void service_reload(struct service *service);

/* An environment with the real clock and a seed from the kernel. */
struct env service_env(const struct service *service, struct transport *transport);
