/* The running server: listeners, worker threads and the node.
 *
 * Start-up has two halves, so that the caller can fork and give up root in between. */
#ifndef FAWND_SERVER_SERVER_H
#define FAWND_SERVER_SERVER_H

#include "server/config.h"

struct server;

/* Binds every port and reads every key, certificate and password file. Starts no thread. `config`
 * and `log` outlive the server. */
struct server *server_open(const struct server_config *config, struct log *log,
                           struct error *error);

/* Opens the data directory and the node, takes over the signals and starts the workers. */
bool server_start(struct server *server, struct error *error);

/* Serves on the calling thread until a signal, the `shutdown` command or a failure of the node,
 * then syncs the node. Returns the exit status. */
int server_run(struct server *server);

/* At any point after server_open(), but after server_run() if server_start() succeeded. */
void server_free(struct server *server);

#endif
