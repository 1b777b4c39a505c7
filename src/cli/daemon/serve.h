/* fawnd without a subcommand. */
#pragma once

/* Runs a server as the command line says, until it stops. Returns the exit status. */
int serve_main(int argc, char **argv);
