/* The simulator's command line. Each seed has a process of its own, so that an assertion or a
 * sanitizer fails that seed alone. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sim.h"

enum {
    JOBS_MAX = 64,
    SEED_CPU_MAX_SECONDS = 120,
    REPLAY_EVERY = 25, /* seeds; the second run must match the first */
    EXIT_FOUND = 3,    /* the seed has said why it failed */
    EXIT_USAGE = 2,
};

struct options {
    uint64_t first;
    uint64_t count;
    uint64_t jobs;
    uint64_t failures_max;
    enum trace_level trace_level;
};

struct job {
    pid_t process; /* 0 when there is none */
    uint64_t seed;
};

static const char usage[] =
    "usage: sim --seeds N [--first S] [--jobs J] [--stop-after FAILURES]\n"
    "       sim --seed S [--requests]\n"
    "Runs a whole cluster under faults for each seed, and checks what its clients saw.\n"
    "--seed replays one, with a trace of its faults, maps and logs; --requests adds the rest.\n";

static bool replays(uint64_t seed, uint64_t fingerprint)
{
    struct sim *sim = sim_new(seed, TRACE_NOTHING);
    bool same = sim_run(sim) && sim->fingerprint == fingerprint;

    sim_free(sim);
    return same;
}

static bool run_seed(uint64_t seed, enum trace_level trace_level, struct coverage *coverage)
{
    struct sim *sim = sim_new(seed, trace_level);
    bool passed = sim_run(sim);

    if (passed && seed % REPLAY_EVERY == 0 && !replays(seed, sim->fingerprint))
        passed = sim_fail(sim, "a second run went differently");
    if (!passed)
        printf("seed %" PRIu64 " FAILED: %s\n", seed, sim->failure.memory);
    coverage_add_run(coverage, sim->hits);
    sim_free(sim);
    return passed;
}

static void start_job(struct job *job, uint64_t seed, struct coverage *coverage)
{
    (void)fflush(stdout);
    *job = (struct job){fork(), seed};
    if (job->process < 0) {
        perror("sim: fork");
        exit(EXIT_FAILURE);
    }
    if (job->process > 0)
        return;
    setrlimit(RLIMIT_CPU, &(struct rlimit){SEED_CPU_MAX_SECONDS, SEED_CPU_MAX_SECONDS});
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    exit(run_seed(seed, TRACE_NOTHING, coverage) ? EXIT_SUCCESS : EXIT_FOUND);
}

/* Waits for any job, and returns whether its seed passed. */
static bool finish_job(struct job *jobs)
{
    int status = 0;
    pid_t process = wait(&status);
    struct job *job = jobs;

    assert(process > 0);
    while (job->process != process)
        job++;
    job->process = 0;
    if (WIFSIGNALED(status))
        printf("seed %" PRIu64 " FAILED: %s\n", job->seed, strsignal(WTERMSIG(status)));
    else if (status != 0 && WEXITSTATUS(status) != EXIT_FOUND)
        printf("seed %" PRIu64 " FAILED: exit status %d\n", job->seed, WEXITSTATUS(status));
    return status == 0;
}

static void run_seeds(const struct options *options, struct coverage *coverage, uint64_t *passed,
                      uint64_t *failed)
{
    struct job jobs[JOBS_MAX] = {0};
    uint64_t started = 0;

    for (;;) {
        for (size_t i = 0; i < options->jobs; i++) {
            if (jobs[i].process == 0 && started < options->count && *failed < options->failures_max)
                start_job(&jobs[i], options->first + started++, coverage);
        }
        if (*passed + *failed == started)
            return;
        ++*(finish_job(jobs) ? passed : failed);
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
        {"seeds", required_argument, NULL, 'n'},
        {"seed", required_argument, NULL, 's'},
        {"first", required_argument, NULL, 'f'},
        {"jobs", required_argument, NULL, 'j'},
        {"stop-after", required_argument, NULL, 'x'},
        {"requests", no_argument, NULL, 'r'},
        {0},
    };
    bool requests = false;

    for (int letter; (letter = getopt_long(argc, argv, "", table, NULL)) != -1;) {
        uint64_t *number = letter == 'n'   ? &options->count
                           : letter == 'j' ? &options->jobs
                           : letter == 'x' ? &options->failures_max
                                           : &options->first;
        if (letter == 'r')
            requests = true;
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
    struct coverage *coverage =
        mmap(NULL, sizeof *coverage, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    uint64_t passed = 0;
    uint64_t failed = 0;

    assert(coverage != MAP_FAILED);
    if (!parse_options(argc, argv, &options)) {
        (void)fputs(usage, stderr);
        return EXIT_USAGE;
    }
    if (options.trace_level != TRACE_NOTHING) {
        (void)setvbuf(stdout, NULL, _IOLBF, 0); /* the trace must outlast an assertion */
        ++*(run_seed(options.first, options.trace_level, coverage) ? &passed : &failed);
    } else {
        run_seeds(&options, coverage, &passed, &failed);
        coverage_print(coverage);
    }
    printf("%" PRIu64 " passed, %" PRIu64 " failed\n", passed, failed);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
