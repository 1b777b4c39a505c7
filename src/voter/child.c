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

#define SHELL "/bin/sh"

enum {
    EXIT_CANNOT_RUN = 127,
    END_POLL_MS = 5,
};

struct child {
    pid_t pid;
    pid_t watchdog;  /* leads the child's process group; or 0 */
    int lifeline_fd; /* the watchdog acts when this closes */
    FILE *output;
    pthread_t reader;
    void (*on_line)(void *context, struct slice line);
    void *context;
};

struct spawning {
    char *const *arguments;
    char *const *environment;
    int input_fd;
    int output_fd;
    pid_t group;      /* to join, or 0 for a new one */
    int death_signal; /* for when the spawning thread ends, or 0 */
    pid_t parent;
    long file_limit;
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

/* This shares the parent's memory, so it makes only system calls. Leaving the parent's group keeps
 * a terminal's Ctrl-C from the child, which the parent stops when it has finished with it. */
__attribute__((noinline, no_sanitize("address", "thread"))) static _Noreturn void
become(const struct spawning *spawning)
{
    static const char excuse[] = "the kernel cannot execute it\n";
    static const struct sigaction by_default = {.sa_handler = SIG_DFL};
    static const sigset_t none;

    if (prctl(PR_SET_PDEATHSIG, (unsigned long)spawning->death_signal) != 0 ||
        getppid() != spawning->parent || setpgid(0, spawning->group) != 0 ||
        dup2(spawning->input_fd, STDIN_FILENO) < 0 ||
        dup2(spawning->output_fd, STDOUT_FILENO) < 0 ||
        dup2(spawning->output_fd, STDERR_FILENO) < 0)
        _exit(EXIT_CANNOT_RUN);
    close_other_files(spawning->file_limit);
    for (int number = 1; number < NSIG; number++)
        (void)sigaction(number, &by_default, NULL);
    (void)sigprocmask(SIG_SETMASK, &none, NULL);
    execve(spawning->arguments[0], spawning->arguments, spawning->environment);
    (void)!write(STDERR_FILENO, excuse, sizeof excuse - 1);
    _exit(EXIT_CANNOT_RUN);
}

/* fork() would stop every thread while it copied the page tables of a large cache, and
 * posix_spawn() cannot tie the child's life to this process. */
static pid_t spawn(struct spawning *spawning)
{
    spawning->parent = getpid();
    spawning->file_limit = sysconf(_SC_OPEN_MAX);
    /* NOLINTBEGIN(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork) */
    pid_t pid = vfork();
    if (pid == 0)
        become(spawning);
    /* NOLINTEND(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork) */
    /* Where vfork() is only fork(), as under some emulators, the child may not have done this yet.
     */
    if (pid > 0)
        (void)setpgid(pid, spawning->group);
    return pid;
}

/* The watchdog is a shell that waits for this process to end, and then kills its own group. It also
 * holds the child's pipe open, or the child's next line would end it by SIGPIPE. Where there is no
 * shell, the child gets SIGKILL at once instead. */
static bool spawn_both(struct child *child, const struct child_config *config,
                       const int lifeline[2], const int output[2])
{
    static char shell[] = SHELL;
    static char option[] = "-c";
    static char script[] = "trap '' HUP TERM; read -r _; sleep 0.3 || sleep 1; kill -s KILL 0";
    struct spawning spawning = {(char *[]){shell, option, script, NULL}, config->environment,
                                .input_fd = lifeline[0], .output_fd = output[0]};

    if (access(SHELL, X_OK) == 0 && (child->watchdog = spawn(&spawning)) < 0)
        return false;
    spawning.arguments = config->arguments;
    spawning.output_fd = output[1];
    spawning.group = child->watchdog;
    spawning.death_signal = child->watchdog != 0 ? SIGTERM : SIGKILL;
    child->pid = spawn(&spawning);
    return child->pid > 0;
}

/* Returns the status of a process that has been killed, or has ended. */
static int reap(pid_t pid)
{
    int status = 0;

    while (pid > 0 && waitpid(pid, &status, 0) < 0 && errno == EINTR)
        continue;
    return status;
}

/* The whole group goes, since whatever the child has started may hold its pipe open. */
static int kill_both(struct child *child)
{
    if (child->pid > 0)
        (void)kill(child->pid, SIGKILL);
    if (child->watchdog > 0 || child->pid > 0)
        (void)kill(child->watchdog > 0 ? -child->watchdog : -child->pid, SIGKILL);
    close(child->lifeline_fd);
    (void)reap(child->watchdog);
    return reap(child->pid);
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
    int lifeline[2] = {-1, -1};
    int output[2] = {-1, -1};
    bool is_spawned = pipe2(lifeline, O_CLOEXEC) == 0 && pipe2(output, O_CLOEXEC) == 0 &&
                      (child->output = fdopen(output[0], "r")) != NULL &&
                      spawn_both(child, config, lifeline, output);
    int failure = is_spawned ? pthread_create(&child->reader, NULL, read_output, child) : errno;

    child->lifeline_fd = lifeline[1];
    close(lifeline[0]);
    close(output[1]);
    if (failure == 0)
        return 0;
    (void)kill_both(child);
    (void)(child->output != NULL ? fclose(child->output) : close(output[0]));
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

    (void)kill(child->pid, signal_number);
    for (uint32_t waited_ms = 0; waited_ms < wait_ms && !child_has_ended(child);
         waited_ms += END_POLL_MS)
        (void)poll(NULL, 0, END_POLL_MS);

    int status = kill_both(child);
    pthread_join(child->reader, NULL);
    (void)fclose(child->output);
    free(child);
    if (WIFSIGNALED(status))
        error_set(&outcome, "was ended by signal %d", WTERMSIG(status));
    else
        error_set(&outcome, "exited with status %d", WEXITSTATUS(status));
    return outcome;
}
