/* Every setting that the server acts on. The command line fills it in, with defaults applied and
 * contradictions refused. It outlives the server and never changes, so any thread may read it.
 * A string is NULL when its option was not given. */
#pragma once

#include "etcd/etcd.h"
#include "net/address.h"
#include "node/node.h"
#include "proto/proto.h"

enum {
    CONFIG_LISTENERS_MAX = 32,
    CONFIG_THREADS_MAX = 256,
    CONFIG_HTTP_CONNECTIONS_MAX = 64, /* one more displaces the oldest */
    CONFIG_HOST_BYTES = ADDRESS_HOST_BYTES,
    CONFIG_PORT_OFF = 0,
    CONFIG_PORT_ANY = -1, /* the kernel picks one */
};

enum listener_tls {
    LISTENER_PLAIN,      /* no -Z, or "notls:" */
    LISTENER_TLS,        /* client certificates as `verify_mode` says */
    LISTENER_TLS_BASIC,  /* "btls:" never asks for one */
    LISTENER_TLS_MUTUAL, /* "mtls:" requires one */
};

/* One address of -l, with -p, -U, -B and -Z already applied to it. */
struct listener_config {
    char host[CONFIG_HOST_BYTES]; /* a name or a number, without brackets; empty for all */
    int32_t tcp_port;             /* or CONFIG_PORT_OFF or CONFIG_PORT_ANY */
    int32_t udp_port;             /* likewise */
    enum protocol protocol;
    enum listener_tls tls;
};

/* The values are those of -o ssl_verify_mode. */
enum tls_verify_mode {
    TLS_VERIFY_NONE,
    TLS_VERIFY_REQUEST,
    TLS_VERIFY_REQUIRE,
    TLS_VERIFY_ONCE,
};

struct tls_config {
    bool enabled;           /* -Z */
    const char *chain_cert; /* given whenever `enabled` */
    const char *key;        /* or else it is in `chain_cert` */
    const char *ca_cert;
    const char *ciphers;
    bool key_is_der; /* and not PEM */
    enum tls_verify_mode verify_mode;
    uint32_t min_version; /* the N of TLS 1.N */
    uint32_t write_buffer_bytes;
    bool session_cache;
    bool kernel_tls;
};

/* A line of `stats settings`. The value is one word. */
struct setting {
    const char *name;
    const char *value;
};

struct server_config {
    /* Where clients connect. With a unix socket there are no listeners. */
    struct listener_config listeners[CONFIG_LISTENERS_MAX];
    size_t listener_count;
    const char *unix_socket; /* -s */
    uint32_t unix_mask;      /* -a: the socket's permission bits */
    enum protocol protocol;  /* -B, for the unix socket */
    const char *http_listen; /* --http: HOST:PORT */
    uint32_t backlog;        /* -b */
    uint32_t socket_mark;    /* -o sock_cookie_id: SO_MARK on the listeners, or 0 */
    struct tls_config tls;

    /* What they may do. */
    const char *auth_file; /* -Y; every protocol is then PROTOCOL_TEXT */
    bool sasl;             /* -S; every protocol is then PROTOCOL_BINARY */
    bool allows_shutdown;  /* -A */
    bool allows_flush;     /* false under -F */
    bool allows_dump;      /* false under -X */
    bool allows_watch;     /* false under -W */
    bool uses_cas;         /* false under -C */

    /* What they may cost. The largest value (-I) is node.membership.value_max_bytes. */
    uint32_t threads;            /* -t */
    uint32_t connections_max;    /* -c */
    bool refuses_when_full;      /* past -c; false (-o no_maxconns_fast) leaves them waiting */
    uint32_t requests_per_turn;  /* -R */
    uint32_t idle_timeout_ms;    /* 0 is never */
    uint64_t buffers_max_bytes;  /* -o read_buf_mem_limit, for all connections; 0 if not given */
    uint32_t request_timeout_ms; /* --request-timeout */
    uint32_t watcher_buffer_bytes;

    /* The node. node.membership.peer_address is --peer-advertise, or else --peer-listen;
     * client_address is left for the server, which knows what it bound. */
    struct node_config node;
    const char *data_dir;
    uint64_t scrub_period_ms; /* --scrub-days: one pass over the data takes this long; 0 is off */
    bool no_io_uring;
    const char *peer_listen; /* HOST:PORT, with brackets around an IPv6 number */
    const char *cluster_secret_file;
    struct etcd_access etcd; /* `urls` is NULL without --etcd */
    const char *cluster_name;
    struct voter_list
        voters; /* empty without --voters; with it, node.membership.join has them too */
    const char *etcd_binary;

    /* What they are told. */
    uint32_t verbosity;    /* how many -v */
    char prefix_delimiter; /* -D */
    bool counts_prefixes;  /* `stats detail` is on from the start */
    bool shows_sizes;      /* -o track_sizes */
    struct setting *settings;
    size_t setting_count;
};
