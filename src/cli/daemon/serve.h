/* fawnd without a subcommand. */
#ifndef FAWND_CLI_DAEMON_SERVE_H
#define FAWND_CLI_DAEMON_SERVE_H

/* Runs a server as the command line says, until it stops. Returns the exit status. */
int serve_main(int argc, char **argv);

#endif
