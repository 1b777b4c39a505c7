#include "voter/child.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/memory.h"

enum {
    EXIT_CANNOT_RUN = 127,
    END_POLL_MS = 5,
};

struct child {
    pid_t pid;
    FILE *output;
    pthread_t reader;
    void (*on_line)(void *context, struct slice line);
    void *context;
};

static void close_other_files(long limit)
{
#ifdef SYS_close_range
    if (syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, 0) == 0)
        return;
#endif
    for (long fd = STDERR_FILENO + 1; fd < limit; fd++)
        close((int)fd);
}

/* This shares the parent's memory, so it makes only system calls. A group of its own keeps a
 * terminal's Ctrl-C from the child, which the parent stops when it has finished with it. */
__attribute__((noinline, no_sanitize("address", "thread"))) static _Noreturn void
become(const struct child_config *config, int output_fd, pid_t parent, long file_limit)
{
    static const char excuse[] = "the kernel cannot execute it\n";
    static const struct sigaction by_default = {.sa_handler = SIG_DFL};
    static const sigset_t none;

    if (prctl(PR_SET_PDEATHSIG, (unsigned long)SIGKILL) != 0 || getppid() != parent ||
        setpgid(0, 0) != 0 || dup2(output_fd, STDOUT_FILENO) < 0 ||
        dup2(output_fd, STDERR_FILENO) < 0 || dup2(open("/dev/null", O_RDONLY), STDIN_FILENO) < 0)
        _exit(EXIT_CANNOT_RUN);
    close_other_files(file_limit);
    for (int number = 1; number < NSIG; number++)
        (void)sigaction(number, &by_default, NULL);
    (void)sigprocmask(SIG_SETMASK, &none, NULL);
    execve(config->arguments[0], config->arguments, config->environment);
    (void)!write(STDERR_FILENO, excuse, sizeof excuse - 1);
    _exit(EXIT_CANNOT_RUN);
}

/* fork() would stop every thread while it copied the page tables of a large cache, and
 * posix_spawn() cannot tie the child's life to this process. */
static pid_t spawn(const struct child_config *config, int output_fd)
{
    pid_t parent = getpid();
    long file_limit = sysconf(_SC_OPEN_MAX);
    /* NOLINTBEGIN(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork) */
    pid_t pid = vfork();

    if (pid == 0)
        become(config, output_fd, parent, file_limit);
    /* NOLINTEND(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork) */
    return pid;
}

static void *read_output(void *context)
{
    struct child *child = context;
    char line[CHILD_LINE_MAX_BYTES];

    while (fgets(line, sizeof line, child->output) != NULL)
        child->on_line(child->context, (struct slice){line, strcspn(line, "\n")});
    return NULL;
}

/* Returns 0 or the number of an error. Call it with every signal blocked. */
static int launch(struct child *child, const struct child_config *config)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) != 0)
        return errno;
    child->output = fdopen(ends[0], "r");
    if (child->output == NULL)
        memory_exhausted();

    int failure = pthread_create(&child->reader, NULL, read_output, child);
    bool is_reading = failure == 0;
    if (is_reading && (child->pid = spawn(config, ends[1])) < 0)
        failure = errno;
    close(ends[1]);
    if (failure != 0 && is_reading)
        pthread_join(child->reader, NULL);
    if (failure != 0)
        (void)fclose(child->output);
    return failure;
}

struct child *child_start(const struct child_config *config, struct error *error)
{
    struct child *child = memory_zeroed(1, sizeof *child);
    sigset_t all;
    sigset_t previous;

    child->on_line = config->on_line;
    child->context = config->context;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    int failure = launch(child, config);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    if (failure == 0)
        return child;
    error_set(error, "cannot start %s: %s", config->arguments[0], strerror(failure));
    free(child);
    return NULL;
}

/* The child is left unreaped, so that its id stays its own until child_end(). */
bool child_has_ended(struct child *child)
{
    siginfo_t news = {0};

    return waitid(P_PID, (id_t)child->pid, &news, WEXITED | WNOHANG | WNOWAIT) != 0 ||
           news.si_pid != 0;
}

struct error child_end(struct child *child, int signal_number, uint32_t wait_ms)
{
    struct error outcome;
    int status = 0;

    (void)kill(child->pid, signal_number);
    for (uint32_t waited_ms = 0; waited_ms < wait_ms && !child_has_ended(child);
         waited_ms += END_POLL_MS)
        (void)poll(NULL, 0, END_POLL_MS);
    (void)kill(-child->pid, SIGKILL); /* its whole group, which may hold the pipe open */
    while (waitpid(child->pid, &status, 0) < 0 && errno == EINTR)
        continue;
    pthread_join(child->reader, NULL);
    (void)fclose(child->output);
    free(child);
    if (WIFSIGNALED(status))
        error_set(&outcome, "was ended by signal %d", WTERMSIG(status));
    else
        error_set(&outcome, "exited with status %d", WEXITSTATUS(status));
    return outcome;
}
