/* `fawnd check`: verifies a data directory offline, and salvages a damaged one. */
#ifndef FAWND_CLI_CHECK_H
#define FAWND_CLI_CHECK_H

/* `argv[0]` is the subcommand's name. Returns the exit status. */
int check_main(int argc, char **argv);

#endif
