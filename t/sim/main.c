/* The simulator's command line. Seeds run in child processes, so that an assertion or a sanitizer
 * fails one seed and the rest go on. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sim.h"

enum {
    JOBS_MAX = 64,
    SEED_CPU_MAX_SECONDS = 120,
    REPLAY_EVERY = 25, /* seeds; the second run must match the first */
    EXIT_USAGE = 2,
};

struct options {
    uint64_t first;
    uint64_t count;
    uint64_t jobs;
    uint64_t failures_max;
    enum trace_level trace_level;
    bool is_scripted;
};

struct job {
    pid_t process;
    uint64_t seed; /* the last that it took */
};

/* Shared by all the processes. */
struct board {
    _Atomic uint64_t taken;
    _Atomic uint64_t passed;
    _Atomic uint64_t failed;
    struct job jobs[JOBS_MAX];
    struct coverage coverage;
};

static const char usage[] =
    "usage: sim --seeds N [--first S] [--jobs J] [--stop-after FAILURES] [--scripts]\n"
    "       sim --seed S [--requests] [--scripts]\n"
    "Runs a whole cluster under faults for each seed, and checks what its clients saw.\n"
    "--seed replays one, with a trace of its faults, maps and logs; --requests adds the rest.\n"
    "With --scripts, the seeds take turns at a few fixed plots, and vary only their timing.\n";

static bool replays(uint64_t seed, const struct script *script, uint64_t fingerprint)
{
    struct sim *sim = sim_new(seed, script, TRACE_NOTHING);
    bool same = sim_run(sim) && sim->fingerprint == fingerprint;

    sim_free(sim);
    return same;
}

static bool run_seed(uint64_t seed, const struct options *options, struct coverage *coverage)
{
    const struct script *script = options->is_scripted ? &scripts[seed % script_count] : NULL;
    struct sim *sim = sim_new(seed, script, options->trace_level);
    bool passed = sim_run(sim);

    if (passed && seed % REPLAY_EVERY == 0 && !replays(seed, script, sim->fingerprint))
        passed = sim_fail(sim, "a second run went differently");
    if (!passed)
        printf("seed %" PRIu64 " FAILED: %s%s%s\n", seed, script != NULL ? script->name : "",
               script != NULL ? ": " : "", sim->failure.memory);
    coverage_add_run(coverage, sim->hits);
    sim_free(sim);
    return passed;
}

/* Fresh pages cost more than most seeds do, so the heap is kept from one seed to the next. */
static void keep_heap(void)
{
    (void)mallopt(M_MMAP_THRESHOLD, 32 * MIB);
    (void)mallopt(M_TRIM_THRESHOLD, 1024 * MIB);
}

static void run_job(const struct options *options, struct board *board, struct job *job)
{
    struct itimerval cpu_max = {.it_value.tv_sec = SEED_CPU_MAX_SECONDS};

    keep_heap();
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    for (uint64_t turn;
         board->failed < options->failures_max && (turn = board->taken++) < options->count;) {
        job->seed = options->first + turn;
        setitimer(ITIMER_PROF, &cpu_max, NULL);
        ++*(run_seed(job->seed, options, &board->coverage) ? &board->passed : &board->failed);
    }
}

static void start_job(const struct options *options, struct board *board, struct job *job)
{
    pid_t process = fork();

    if (process < 0) {
        perror("sim: fork");
        exit(EXIT_FAILURE);
    }
    if (process == 0) {
        run_job(options, board, job);
        exit(EXIT_SUCCESS);
    }
    job->process = process;
}

static void run_seeds(const struct options *options, struct board *board)
{
    int status = 0;

    for (size_t i = 0; i < options->jobs; i++)
        start_job(options, board, &board->jobs[i]);
    for (pid_t process; (process = wait(&status)) > 0;) {
        struct job *job = board->jobs;

        if (status == 0)
            continue;
        while (job->process != process)
            job++;
        printf("seed %" PRIu64 " FAILED: %s\n", job->seed,
               WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "see the report above");
        board->failed++;
        start_job(options, board, job);
    }
}

static bool parse_number(const char *text, uint64_t *number)
{
    char *end;

    errno = 0;
    *number = strtoull(text, &end, 10);
    return text[0] >= '0' && text[0] <= '9' && *end == '\0' && errno == 0;
}

static bool parse_options(int argc, char **argv, struct options *options)
{
    static const struct option table[] = {
        {"seeds", required_argument, NULL, 'n'},      {"seed", required_argument, NULL, 's'},
        {"first", required_argument, NULL, 'f'},      {"jobs", required_argument, NULL, 'j'},
        {"stop-after", required_argument, NULL, 'x'}, {"requests", no_argument, NULL, 'r'},
        {"scripts", no_argument, NULL, 'p'},          {0},
    };
    bool requests = false;

    for (int letter; (letter = getopt_long(argc, argv, "", table, NULL)) != -1;) {
        uint64_t *number = letter == 'n'   ? &options->count
                           : letter == 'j' ? &options->jobs
                           : letter == 'x' ? &options->failures_max
                                           : &options->first;
        if (letter == 'r')
            requests = true;
        else if (letter == 'p')
            options->is_scripted = true;
        else if (letter == '?' || !parse_number(optarg, number))
            return false;
        if (letter == 's')
            options->trace_level = TRACE_EVENTS;
    }
    if (options->trace_level == TRACE_NOTHING)
        return optind == argc && !requests && options->count > 0 && options->failures_max > 0 &&
               options->jobs > 0 && options->jobs <= JOBS_MAX;
    options->trace_level = requests ? TRACE_REQUESTS : TRACE_EVENTS;
    return optind == argc && options->count == 0;
}

int main(int argc, char **argv)
{
    struct options options = {.first = 1,
                              .jobs = min_u64((uint64_t)sysconf(_SC_NPROCESSORS_ONLN), JOBS_MAX),
                              .failures_max = UINT64_MAX};
    struct board *board =
        mmap(NULL, sizeof *board, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    assert(board != MAP_FAILED);
    (void)setvbuf(stdout, NULL, _IOLBF, 0); /* what is printed must outlast an assertion */
    if (!parse_options(argc, argv, &options)) {
        (void)fputs(usage, stderr);
        return EXIT_USAGE;
    }
    if (options.trace_level != TRACE_NOTHING) {
        bool passed = run_seed(options.first, &options, &board->coverage);
        ++*(passed ? &board->passed : &board->failed);
    } else {
        run_seeds(&options, board);
        if (!options.is_scripted)
            coverage_print(&board->coverage);
    }
    printf("%" PRIu64 " passed, %" PRIu64 " failed\n", (uint64_t)board->passed,
           (uint64_t)board->failed);
    return board->failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
