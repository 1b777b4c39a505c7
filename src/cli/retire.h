/* The two ways to take nodes out of a cluster: `fawnd drain` and `fawnd forget`. */
#ifndef FAWND_CLI_RETIRE_H
#define FAWND_CLI_RETIRE_H

int drain_main(int argc, char **argv);
int forget_main(int argc, char **argv);

#endif
