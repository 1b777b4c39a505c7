#include "cli/daemon/process.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    PID_FILE_MODE = 0644,
    SIGNAL_EXIT_BASE = 128, /* as a shell reports a death by signal */
};

static int await_child(pid_t child, int child_fd)
{
    char started;
    ssize_t received;
    int status;

    do
        received = read(child_fd, &started, 1);
    while (received < 0 && errno == EINTR);
    if (received == 1)
        return EXIT_SUCCESS;
    if (waitpid(child, &status, 0) < 0)
        return EXIT_FAILURE;
    return WIFSIGNALED(status) ? SIGNAL_EXIT_BASE + WTERMSIG(status) : WEXITSTATUS(status);
}

bool process_fork_daemon(int *parent_fd, struct error *error)
{
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return error_set(error, "-d: cannot make a socket pair: %s", strerror(errno));

    pid_t child = fork();
    if (child < 0) {
        error_set(error, "-d: cannot fork: %s", strerror(errno));
        close(ends[0]);
        close(ends[1]);
        return false;
    }
    close(ends[child == 0 ? 0 : 1]);
    /* The child owns the sockets and their files now, so the parent must not tidy up. */
    if (child > 0)
        _exit(await_child(child, ends[0]));
    (void)setsid();
    *parent_fd = ends[1];
    return true;
}

void process_detach(int parent_fd, bool keeps_stderr)
{
    int null_fd = open("/dev/null", O_RDWR | O_CLOEXEC);

    if (null_fd >= 0) {
        for (int fd = STDIN_FILENO; fd <= (keeps_stderr ? STDOUT_FILENO : STDERR_FILENO); fd++)
            (void)dup2(null_fd, fd);
        close(null_fd);
    }
    (void)send(parent_fd, "", 1, MSG_NOSIGNAL);
    close(parent_fd);
}

bool process_write_pid_file(const char *path, struct error *error)
{
    char temporary[PATH_MAX];

    if ((size_t)snprintf(temporary, sizeof temporary, "%s.XXXXXX", path) >= sizeof temporary)
        return error_set(error, "cannot write the pid file: %s", strerror(ENAMETOOLONG));

    int fd = mkostemp(temporary, O_CLOEXEC);
    bool written = fd >= 0 && fchmod(fd, PID_FILE_MODE) == 0 &&
                   dprintf(fd, "%ld\n", (long)getpid()) > 0 && rename(temporary, path) == 0;
    if (!written)
        error_set(error, "cannot write the pid file %s: %s", path, strerror(errno));
    if (fd >= 0) {
        close(fd);
        if (!written)
            (void)unlink(temporary);
    }
    return written;
}

void process_raise_limit(int resource)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};

    if (setrlimit((unsigned)resource, &limit) == 0 || getrlimit((unsigned)resource, &limit) != 0)
        return;
    limit.rlim_cur = limit.rlim_max;
    (void)setrlimit((unsigned)resource, &limit);
}

bool process_allow_core_dumps(struct error *error)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_CORE, &limit) != 0 || limit.rlim_cur == 0)
        return error_set(
            error, "-r: the hard limit on core files is 0: raise it (ulimit -Hc), or leave out -r");
    /* A change of user turns dumps off. */
    if (prctl(PR_SET_DUMPABLE, 1UL) != 0)
        return error_set(error, "-r: cannot allow core dumps: %s", strerror(errno));
    return true;
}

/* Once all memory is locked, every mapping counts against the limit, used or not, and one that
 * passes it fails. So any limit that binds this process would end it sooner or later. */
static bool is_bound_by_lock_limit(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_MEMLOCK, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY)
        return false;

    size_t bytes = (size_t)min_u64(limit.rlim_cur, SIZE_MAX / 2) + 1;
    void *probe = mmap(NULL, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (probe == MAP_FAILED)
        return true;
    (void)munmap(probe, bytes);
    return false;
}

bool process_lock_memory(struct error *error)
{
    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0 && !is_bound_by_lock_limit())
        return true;
    (void)munlockall();
    return error_set(error, "-k: memory is not locked: that needs CAP_IPC_LOCK or "
                            "ulimit -l unlimited");
}
