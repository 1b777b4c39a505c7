/* The sockets that the server binds. */
#pragma once

#include "net/address.h"
#include "proto/proto.h"
#include "server/config.h"

enum listener_kind {
    LISTENER_KIND_TCP,
    LISTENER_KIND_UNIX,
    LISTENER_KIND_UDP,
    LISTENER_KIND_PEERS,
    LISTENER_KIND_HTTP,
};

struct listener {
    enum listener_kind kind;
    int fd;
    union address address; /* unless it is a unix socket */
    enum listener_tls tls;
    struct parser_settings settings;
};

/* Zeroed at first. Entries do not move once all have been bound. */
struct listeners {
    struct listener *entries;
    size_t count;
    char *unix_path; /* absolute, to remove at the end */
};

/* Refuses a peer port beyond loopback that has no secret. Call listeners_close() whatever the
 * result. */
bool listeners_bind(struct listeners *listeners, const struct server_config *config,
                    struct error *error);

void listeners_close(struct listeners *listeners);

/* The first of that kind, or NULL. */
const struct listener *listeners_find(const struct listeners *listeners, enum listener_kind kind);

/* Logs where the server listens, and warns once if strangers can reach it. */
void listeners_announce(const struct listeners *listeners, const struct server_config *config,
                        struct log *log);
