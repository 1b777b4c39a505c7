/* The store against its model: with no faults, and with one at every call to the disk in turn.
 * STORE_SEEDS=N runs more seeds than usual. */
#include <stdlib.h>

#include "unit/store_model.h"

enum {
    SEEDS = 24,
    ROUNDS = 12,
    ROUND_STEPS = 2500,
    FAULT_STEPS = 1500,
};

static struct model *new_model(uint64_t seed, bool on_disk, struct rig **rig)
{
    uint64_t bytes = (uint64_t)(64 + seed % 3 * 48) * KIB;

    *rig = rig_new(seed, on_disk ? MIB : bytes, on_disk ? bytes : 0);
    (*rig)->config.evicts = seed % 4 != 0;
    (*rig)->config.scrub_period_ms = seed % 2 * 1000;
    if (on_disk)
        (*rig)->disk->stepped = true;
    return model_new(*rig, seed);
}

START_TEST(matches_the_model_in_memory)
{
    struct rig *rig;
    struct model *model = new_model((uint64_t)_i, false, &rig);

    for (int round = 0; round < ROUNDS / 4; round++) {
        model_run(model, 4 * ROUND_STEPS);
        model_check_at_rest(model);
    }
    ck_assert_uint_gt(rig_stats(rig).compactions, 0);
    ck_assert_str_eq(rig->log.text, "");
    model_free(model);
}
END_TEST

START_TEST(matches_the_model_through_crashes)
{
    struct rig *rig;
    struct model *model = new_model((uint64_t)_i, true, &rig);
    uint64_t compactions = 0;
    uint64_t checkpoints = 0;

    for (int round = 0; round < ROUNDS; round++) {
        model_run(model, ROUND_STEPS);
        compactions += rig_stats(rig).compactions;
        checkpoints += rig_stats(rig).checkpoints;
        ck_assert_uint_eq(rig_stats(rig).scrub.damages, 0);
        ck_assert_msg(rig->log.lines[LOG_LEVEL_ERROR] == 0, "%s", rig->log.text);
        if (round % 4 == 0)
            model_restart(model);
        else
            model_crash(model, round % 4 != 1, FAKE_LOSS_RANDOM);
        if (round % 3 == 2)
            model_check_at_rest(model);
    }
    ck_assert(compactions > 0 && checkpoints > 0);
    model_free(model);
}
END_TEST

START_TEST(matches_the_model_on_a_disk_that_fills_and_empties)
{
    struct rig *rig;
    struct model *model = new_model((uint64_t)_i, true, &rig);
    unsigned stalls = 0;

    model_share_disk(model);
    for (int round = 0; round < ROUNDS; round++) {
        model_run(model, ROUND_STEPS);
        stalls += fake_log_has(&rig->log, "will resume by themselves");
        ck_assert_msg(!fake_log_has(&rig->log, "then restart"), "%s", rig->log.text);
        ck_assert_uint_eq(rig_stats(rig).scrub.damages, 0);
        if (round % 4 == 0)
            model_restart(model);
        else
            model_crash(model, round % 4 != 1, FAKE_LOSS_RANDOM);
        if (round % 3 == 2)
            model_check_at_rest(model);
    }
    ck_assert_uint_gt(stalls, 0);
    model_free(model);
}
END_TEST

/* Returns whether the run reached the `nth` call. It starts with a recovery of a used volume. */
static bool run_with_fault(uint64_t seed, enum fake_fault fault, unsigned calls, uint64_t nth)
{
    struct rig *rig;
    struct model *model = new_model(seed, true, &rig);

    model_run(model, FAULT_STEPS);
    model_kill(model);
    fake_disk_arm(rig->disk, fault, calls, nth);
    model_run(model, FAULT_STEPS);

    bool has_struck = fake_disk_struck(rig->disk);
    for (int i = 0; i < 2 && rig->volume != NULL && fault != FAKE_FAULT_POWER_OFF; i++) {
        fake_clock_advance(&rig->clock,
                           3000); /* a node lives on for a while with its failed stores */
        rig_work(rig);
    }
    bool cuts_power = fault == FAKE_FAULT_POWER_OFF || nth % 2 == 0;
    model_crash(model, cuts_power, (enum fake_loss)(nth % FAKE_LOSS_COUNT));
    model_run(model, FAULT_STEPS / 8);
    /* A start that found the pages of a failed sync in the cache must not have relied on them. */
    if (!cuts_power)
        model_crash(model, true, FAKE_LOSS_DROP);
    model_check_at_rest(model);
    model_free(model);
    return has_struck;
}

START_TEST(survives_a_power_cut_at_every_change)
{
    uint64_t nth = 1;

    while (run_with_fault((uint64_t)_i, FAKE_FAULT_POWER_OFF, FAKE_CALL_CHANGE, nth))
        nth++;
    ck_assert_uint_gt(nth, 100);
}
END_TEST

START_TEST(survives_the_failure_of_each_call)
{
    uint64_t nth = 1;

    while (run_with_fault((uint64_t)_i + 100, FAKE_FAULT_FAIL_ONCE, FAKE_CALL_ANY, nth))
        nth++;
    ck_assert_uint_gt(nth, 100);
}
END_TEST

/* Returns whether the run reached the `nth` change, from which on every change finds no room. */
static bool run_out_of_room(uint64_t seed, uint64_t nth)
{
    struct rig *rig;
    struct model *model = new_model(seed, true, &rig);

    model_run(model, FAULT_STEPS / 2);
    model_crash(model, false, FAKE_LOSS_KEEP);
    rig->disk->fault_error = ENOSPC;
    fake_disk_arm(rig->disk, nth % 2 == 0 ? FAKE_FAULT_FAIL_ONCE : FAKE_FAULT_FAIL_FROM,
                  FAKE_CALL_CHANGE, nth);
    model_run(model, FAULT_STEPS / 2);

    bool has_struck = fake_disk_struck(rig->disk);
    model_check_at_rest(model);
    model_crash(model, true, FAKE_LOSS_DROP);
    model_free(model);
    return has_struck;
}

START_TEST(resumes_whichever_call_finds_no_room)
{
    uint64_t nth = 1;

    while (run_out_of_room((uint64_t)_i + 200, nth))
        nth++;
    ck_assert_uint_gt(nth, 50);
}
END_TEST

static int seed_count(void)
{
    const char *wanted = getenv("STORE_SEEDS");
    return wanted == NULL ? SEEDS : (int)strtol(wanted, NULL, 10);
}

UNIT_SUITE(store_random, tests)
{
    int seeds = seed_count();

    tcase_add_loop_test(tests, matches_the_model_in_memory, 0, seeds);
    tcase_add_loop_test(tests, matches_the_model_through_crashes, 0, seeds);
    tcase_add_loop_test(tests, matches_the_model_on_a_disk_that_fills_and_empties, 0, seeds);
}

UNIT_SUITE(store_faults, tests)
{
    int seeds = seed_count() / SEEDS;

    tcase_add_loop_test(tests, survives_a_power_cut_at_every_change, 0, seeds);
    tcase_add_loop_test(tests, survives_the_failure_of_each_call, 0, seeds);
    tcase_add_loop_test(tests, resumes_whichever_call_finds_no_room, 0, seeds);
}
