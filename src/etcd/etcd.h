/* etcd as the map store (cluster/map/map_store.h).
 *
 *     /fawnd/NAME/map       the map, replaced by compare-and-swap on its revision
 *     /fawnd/NAME/manager   the leader's peer address, under its lease
 *
 * A thread of its own talks to etcd, so that nothing else ever waits for it. While all is well the
 * other nodes only check, now and then, that they could take the leader's place. */
#pragma once

#include <openssl/ssl.h>

#include "base/log.h"
#include "cluster/map/map_store.h"

/* The strings outlive the store. All but `urls` may be NULL. */
struct etcd_access {
    const char *urls;    /* comma-separated, http:// or https:// */
    const char *ca_file; /* NULL trusts the system's authorities */
    const char *cert_file;
    const char *key_file; /* NULL if it is in `cert_file` */
    const char *user;
    const char *password_file;

    /* For the voters' etcd: the first URL is this machine's, and TLS sessions need no files. */
    bool prefers_first;
    SSL *(*new_session)(void *context);
    void *context;
};

struct etcd_config {
    struct etcd_access access;
    const char *cluster_name;
    const char *peer_address;
    uint32_t failure_timeout_ms; /* until a map has been read */
    struct log *log;

    /* The node's lock, which the thread takes to deliver an event. It has none to deliver until
     * the store has been called. */
    void *context;
    void (*lock)(void *context);
    void (*unlock)(void *context);
};

/* Reads the files and starts the thread, but does not wait for etcd. */
struct map_store *etcd_open(const struct etcd_config *config, struct error *error);

/* Gives up the lead and ends the thread; calls to the store do nothing from then on. Call it
 * without the lock, while the node still exists. Takes NULL. */
void etcd_stop(struct map_store *store);

/* After etcd_stop(), and once the node is freed. Takes NULL. */
void etcd_free(struct map_store *store);
