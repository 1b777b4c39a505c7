/* Setting up the process for a server: -d, -P, -r and -k. */
#pragma once

#include "base/error.h"

/* Forks, and on success returns only in the child. The parent waits: it exits with 0 once the child
 * has called process_detach() with `*parent_fd`, or else as the child did. */
bool process_fork_daemon(int *parent_fd, struct error *error);

/* Lets go of the terminal, but for standard error if `keeps_stderr`, and releases the parent. */
void process_detach(int parent_fd, bool keeps_stderr);

/* Replaces the file in one step, so that no reader finds it empty. */
bool process_write_pid_file(const char *path, struct error *error);

/* Raises a limit of getrlimit() as far as the process may. Root may do more, so this comes before
 * root is given up, and the two below come after. */
void process_raise_limit(int resource);

bool process_allow_core_dumps(struct error *error);
bool process_lock_memory(struct error *error);
