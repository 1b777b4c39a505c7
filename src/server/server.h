/* The running server: listeners, worker threads and the node.
 *
 * Start-up has two halves, so that the caller can fork and give up root in between. */
#pragma once

#include "server/config.h"

struct server;

/* Binds every port and reads every key, certificate and password file. Starts no thread. `config`
 * and `log` outlive the server. */
struct server *server_open(const struct server_config *config, struct log *log,
                           struct error *error);

/* Opens the data directory and the node, takes over the signals and starts the workers. */
bool server_start(struct server *server, struct error *error);

/* Both are there from server_start() until server_stop(). The loop is the calling thread's. */
struct node *server_node(const struct server *server);
struct event_base *server_loop(const struct server *server);

/* Serves on the calling thread until a signal, the `shutdown` command or a failure of the node. */
void server_run(struct server *server);

/* Leaves the cluster and syncs the node. Returns false if the node had failed. */
bool server_stop(struct server *server);

/* At any point after server_open(), but after server_stop() if server_start() succeeded. */
void server_free(struct server *server);
