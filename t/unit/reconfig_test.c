/* Reconfiguration, message by message. */
#include "unit/chain_rig.h"

/* For this long after its last heartbeat, a member may still be reading on a lease. */
enum { LEASE_GIVEN_MS = 212 };

static const struct reconfig *reconfig_of(char node)
{
    return &chain_replica(node)->reconfig;
}

static void send_probe(char from, char to, uint64_t incarnation)
{
    ck_assert(message_send(chain_replica(from), NUMBER_OF(to), MESSAGE_PROBE, incarnation));
    chain_run();
}

START_TEST(a_fresh_chain_probes_starts_and_commits_its_term)
{
    chain_publish("ABC");
    ck_assert_str_eq(chain_trace(),
                     "A>B PROBE, A>C PROBE, B>A STATE, C>A STATE, A>B START, B>C START");
    ASSERT_IN_STEP("ABC", VERSION_BY('A', 1));
    ck_assert_uint_eq(reconfig_of('C')->base, 0);
    ck_assert(reconfig_of('C')->is_survivor);
}
END_TEST

START_TEST(a_chain_waits_for_every_member)
{
    chain_form("AB");
    chain_hold('B', 'A');
    chain_publish("ABC");
    chain_wait(5000);
    ck_assert_int_eq(reconfig_of('A')->phase, PHASE_PROBING);
    ck_assert_int_eq(reconfig_of('C')->phase, PHASE_ANSWERED);
    ck_assert(!chain_may_read('A') && !chain_may_read('B') && !chain_may_read('C'));

    chain_release('B', 'A');
    ASSERT_IN_STEP("ABC", VERSION_BY('A', 2));
    ck_assert(chain_may_read('A') && chain_may_read('B') && chain_may_read('C'));
}
END_TEST

START_TEST(a_new_head_pulls_from_a_member_that_is_ahead)
{
    chain_form("AB");
    chain_hold('A', 'B');
    uint64_t version = chain_put('A', 1);

    chain_hold('B', 'A');
    chain_publish("BA");
    chain_drop('A', 'B');
    chain_release('B', 'A');
    chain_release('A', 'B');
    ck_assert_str_eq(chain_trace(),
                     "B>A PROBE, A>B ASK, A>B STATE, B>A PULL, A>B RETRIES, B>A START");
    ck_assert_uint_eq(reconfig_of('B')->base, version);
    ck_assert_uint_eq(chain_get('B', 1), version);
    ASSERT_IN_STEP("BA", VERSION_BY('B', 3));
}
END_TEST

START_TEST(restarted_members_are_cut_back_to_a_survivor)
{
    chain_form("ABC");
    uint64_t committed = chain_put('A', 1);
    chain_hold('B', 'C');
    uint64_t uncommitted = chain_put('A', 1);
    ck_assert_uint_eq(chain_get('B', 1), uncommitted);

    chain_kill("AB");
    chain_restart("AB");
    ck_assert_str_eq(chain_trace(), "A>B PROBE, A>C PROBE, B>A STATE, C>A STATE, A>B CUT, "
                                    "B>A STATE, A>C PULL, C>A RETRIES, A>B START, B>C START");
    ck_assert_uint_eq(reconfig_of('A')->base, committed);
    ck_assert_uint_eq(chain_get('A', 1), committed);
    ck_assert_uint_eq(chain_get('B', 1), committed);
    ASSERT_IN_STEP("ABC", store_watermark(chain_replica('A')->store)->version);

    /* The front's retry of the write that was cut is safe to apply. */
    ck_assert_int_eq(chain_retry('A', committed), RETRY_ANSWERED);
    ck_assert_int_eq(chain_retry('A', uncommitted), RETRY_NEW);
}
END_TEST

START_TEST(with_no_survivor_the_longest_log_wins)
{
    chain_form("ABC");
    chain_hold('B', 'C');
    uint64_t version = chain_put('A', 1);

    /* C never had the record, and A loses it with its power. */
    chain_kill("ABC");
    ck_assert(fake_disk_power_cut(chain_storage('A')->disk, FAKE_LOSS_DROP));
    chain_restart("ABC");
    ck_assert_str_eq(chain_trace(), "A>B PROBE, A>C PROBE, B>A STATE, C>A STATE, A>B PULL, "
                                    "B>A RETRIES, A>B START, B>C START");
    ck_assert_uint_eq(reconfig_of('A')->base, version);
    ck_assert_uint_eq(chain_get('A', 1), version);
    ck_assert_uint_eq(chain_get('C', 1), version);
    ASSERT_IN_STEP("ABC", store_watermark(chain_replica('A')->store)->version);

    /* No retry table is left, and the new one does not pretend to know. */
    ck_assert_int_eq(chain_retry('A', version), RETRY_UNKNOWN);
}
END_TEST

START_TEST(a_stale_new_member_keeps_what_it_shares)
{
    chain_form("BA");
    uint64_t shared = chain_put('B', 1);
    chain_hold('B', 'A');
    chain_put('B', 2);
    chain_kill("B");
    chain_publish("A");
    chain_wait(LEASE_GIVEN_MS);
    uint64_t missed = chain_put('A', 3);

    chain_publish("A|B");
    chain_restart("B");
    ck_assert_str_eq(chain_trace(), "A>B PROBE, B>A STATE, A>B CUT, B>A STATE, A>B START");
    ck_assert_uint_eq(reconfig_of('A')->lasts[1], shared);
    ck_assert_uint_eq(chain_get('B', 1), shared);
    ck_assert_uint_eq(chain_get('B', 2), 0);
    ck_assert_uint_eq(chain_get('B', 3), missed);
    ASSERT_IN_STEP("AB", VERSION_BY('A', 5));
}
END_TEST

/* B goes down with key 1. A deletes it, and overwrites key 2 until compaction has purged the
 * delete. Returns the version of key 2. */
static uint64_t purge_a_delete_that_b_misses(void)
{
    chain_form("AB");
    chain_put('A', 1);
    chain_kill("B");
    chain_publish("A");
    chain_wait(LEASE_GIVEN_MS);

    uint64_t deleted = chain_delete('A', 1);
    uint64_t version = 0;
    chain_replica('A')->directives.wants_sync = true;
    for (unsigned puts = 0; store_progress(chain_replica('A')->store).purged < deleted; puts++) {
        EXPECT(puts < 20000);
        version = chain_put('A', 2);
        chain_wait(1);
    }
    return version;
}

START_TEST(a_stale_new_member_keeps_nothing_once_deletes_were_purged)
{
    uint64_t version = purge_a_delete_that_b_misses();

    chain_publish("A|B");
    chain_restart("B");
    ck_assert_str_eq(chain_trace(), "A>B PROBE, B>A STATE, A>B CUT, B>A STATE, A>B START");
    ck_assert_uint_eq(reconfig_of('A')->lasts[1], 0);
    ck_assert_uint_eq(chain_get('B', 1), 0);
    ck_assert_uint_eq(chain_get('B', 2), version);
    ASSERT_IN_STEP("AB", version + VERSION_BY('A', 1));
}
END_TEST

START_TEST(a_stale_joiner_keeps_nothing_once_deletes_were_purged)
{
    uint64_t version = purge_a_delete_that_b_misses();

    chain_publish("A+B");
    chain_restart("B");
    ck_assert_uint_eq(chain_replica('B')->receiver.caught_up, version);
    ck_assert_uint_eq(chain_get('B', 1), 0);
    ck_assert_uint_eq(chain_get('B', 2), version);
}
END_TEST

/* As if its directory had been put back from a backup. */
START_TEST(a_synced_member_that_is_too_far_behind_keeps_its_data_and_stays_out)
{
    purge_a_delete_that_b_misses();
    chain_publish("AB");
    chain_restart("B");
    ck_assert_str_eq(chain_trace(), "A>B PROBE, B>A STATE, A>B CUT");
    ck_assert_int_eq(chain_replica('B')->log.state, LOG_DIVERGED);
    ck_assert_uint_eq(chain_get('B', 1), VERSION_BY('A', 2));
    ck_assert(!chain_may_read('B'));
}
END_TEST

START_TEST(a_chain_waits_out_the_lease_of_a_dropped_member)
{
    chain_form("ABC");
    chain_isolate('C');
    chain_publish("AB");
    chain_wait(LEASE_GIVEN_MS - 1);
    ck_assert_int_eq(reconfig_of('A')->phase, PHASE_PROBING);
    ck_assert_int_eq(reconfig_of('B')->phase, PHASE_PROBED);
    ck_assert_uint_lt(chain_replica('C')->gate.leased_until_ms,
                      chain_replica('C')->site->turn.now_ms);

    chain_wait(1);
    ASSERT_IN_STEP("AB", VERSION_BY('A', 2));
}
END_TEST

START_TEST(a_dropped_member_that_sees_the_map_hands_its_lease_back)
{
    chain_form("AB");
    chain_isolate('B');
    chain_publish("A");
    chain_wait(50);
    chain_reconnect('B');
    ck_assert(!chain_may_read('B'));
    ASSERT_IN_STEP("A", VERSION_BY('A', 2));
}
END_TEST

START_TEST(a_member_that_hands_its_lease_back_may_still_have_subleases_out)
{
    chain_form("AB");
    chain_isolate('B');
    chain_publish("A");
    chain_wait(50);

    struct site *site = chain_replica('B')->site;
    lease_hold_all(site, site->turn.now_ms + SUBLEASE_MS);
    chain_reconnect('B');
    ck_assert(!chain_may_read('B'));
    chain_wait(SUBLEASE_MS - 1);
    ck_assert_int_eq(reconfig_of('A')->phase, PHASE_PROBING);
    chain_wait(1);
    ASSERT_IN_STEP("A", VERSION_BY('A', 2));
}
END_TEST

START_TEST(records_of_an_old_incarnation_are_ignored)
{
    chain_form("ABC");
    uint64_t old = reconfig_of('A')->incarnation;
    uint64_t version = chain_put('A', 1);
    chain_form("ABCD");

    /* In the current incarnation, records that start from so far back would end it. */
    struct link *link = message_begin(chain_replica('B'), NUMBER_OF('C'), MESSAGE_RECORDS, old);
    encode_u64(&link->output, version);
    encode_u64(&link->output, version);
    records_header_encode(&link->output, &(struct records_header){0});
    link_end(link);
    chain_run();
    ck_assert_str_eq(chain_trace(), "");
    ASSERT_IN_STEP("ABCD", VERSION_BY('A', 3));
}
END_TEST

START_TEST(repeated_old_and_foreign_probes_are_ignored)
{
    chain_form("AB");
    uint64_t old = reconfig_of('A')->incarnation;
    chain_form("ABC");
    uint64_t current = reconfig_of('A')->incarnation;

    send_probe('A', 'B', current);
    send_probe('A', 'B', old);
    send_probe('C', 'B', current + 1);
    ck_assert_str_eq(chain_trace(), "A>B PROBE, A>B PROBE, C>B PROBE");
    ck_assert_uint_eq(reconfig_of('B')->incarnation, current);
    ASSERT_IN_STEP("ABC", VERSION_BY('A', 2));
}
END_TEST

START_TEST(a_probe_that_gets_no_answer_is_repeated_at_the_next_tick)
{
    chain_form("AB");
    chain_hold('A', 'B');
    chain_publish("ABC");
    chain_drop('A', 'B');
    chain_drop('A', 'B'); /* the probe that B's ASK called for */
    chain_release('A', 'B');
    chain_hold('B', 'A');
    (void)chain_trace();

    chain_wait(HEARTBEAT_MS - 1);
    ck_assert_str_eq(chain_trace(), "");
    chain_wait(1);
    ck_assert_str_eq(chain_trace(), "A>B PROBE");
    chain_release('B', 'A');
    ASSERT_IN_STEP("ABC", VERSION_BY('A', 2));
}
END_TEST

START_TEST(a_lost_link_ends_the_incarnation_and_loses_no_record)
{
    chain_form("ABC");
    uint64_t old = reconfig_of('A')->incarnation;
    chain_hold('B', 'C');
    uint64_t version = chain_put('A', 1);

    chain_isolate('C');
    ck_assert_uint_eq(chain_user('A')->interruptions, 1);
    ck_assert_uint_eq(chain_user('A')->committed, VERSION_BY('A', 1));
    ck_assert(!chain_may_read('A') && !chain_may_read('B') && !chain_may_read('C'));

    chain_reconnect('C');
    ck_assert_uint_ne(reconfig_of('A')->incarnation, old);
    ck_assert_uint_eq(chain_get('C', 1), version);
    ASSERT_IN_STEP("ABC", VERSION_BY('A', 3));
}
END_TEST

START_TEST(the_retry_table_reaches_a_new_head)
{
    chain_form("AB");
    uint64_t version = chain_put('A', 1);

    /* C catches up from B's log, which has no replies. The table comes with START. */
    chain_form("AB|C");
    chain_kill("AB");
    chain_publish("C");
    chain_wait(LEASE_GIVEN_MS);
    ASSERT_IN_STEP("C", VERSION_BY('C', 4));
    ck_assert_int_eq(chain_retry('C', version), RETRY_ANSWERED);
}
END_TEST

START_TEST(a_restarted_head_pulls_the_retry_table_of_a_survivor)
{
    chain_form("AB");
    uint64_t version = chain_put('A', 1);

    chain_kill("A");
    chain_restart("A");
    ck_assert_str_eq(chain_trace(), "A>B PROBE, B>A STATE, A>B PULL, B>A RETRIES, A>B START");
    ck_assert_int_eq(chain_retry('A', version), RETRY_ANSWERED);
}
END_TEST

START_TEST(a_joiner_copies_from_the_tail_and_holds_up_no_write)
{
    chain_form("AB");
    uint64_t before = chain_put('A', 1);

    chain_publish("AB+C");
    ck_assert_str_eq(chain_trace(), "B>C PROBE, C>B STATE, B>C CUT, C>B STATE");
    ck_assert_uint_eq(chain_user('A')->interruptions, 0);
    ck_assert_uint_eq(chain_get('C', 1), before);
    ck_assert_uint_eq(chain_replica('C')->receiver.caught_up, before);
    ck_assert_uint_eq(replica_log_synced(chain_replica('C')), before);
    ck_assert(chain_replica('C')->site->turn.report_is_due && !chain_may_read('C'));

    chain_hold('B', 'C');
    uint64_t during = chain_put('A', 2);
    ASSERT_IN_STEP("AB", during);
    ck_assert_uint_eq(chain_get('C', 2), 0);
    chain_release('B', 'C');
    ck_assert_uint_eq(chain_get('C', 2), during);

    /* As a member it keeps all of its copy. */
    chain_form("AB|C");
    ck_assert_uint_eq(reconfig_of('A')->lasts[2], during);
    ck_assert_int_eq(chain_replica('B')->copy.phase, COPY_NONE);
    ASSERT_IN_STEP("ABC", VERSION_BY('A', 4));
}
END_TEST

START_TEST(a_copy_goes_on_when_the_chain_before_the_tail_changes)
{
    chain_form("ABC+D");
    uint64_t incarnation = reconfig_of('D')->incarnation;

    chain_form("BAC+D");
    uint64_t version = chain_put('B', 1);
    ck_assert_uint_eq(reconfig_of('D')->incarnation, incarnation);
    ck_assert_uint_eq(chain_get('D', 1), version);
}
END_TEST

UNIT_SUITE(reconfig, tests)
{
    tcase_add_checked_fixture(tests, chain_setup, chain_teardown);
    tcase_add_test(tests, a_fresh_chain_probes_starts_and_commits_its_term);
    tcase_add_test(tests, a_chain_waits_for_every_member);
    tcase_add_test(tests, a_new_head_pulls_from_a_member_that_is_ahead);
    tcase_add_test(tests, restarted_members_are_cut_back_to_a_survivor);
    tcase_add_test(tests, with_no_survivor_the_longest_log_wins);
    tcase_add_test(tests, a_stale_new_member_keeps_what_it_shares);
    tcase_add_test(tests, a_stale_new_member_keeps_nothing_once_deletes_were_purged);
    tcase_add_test(tests, a_stale_joiner_keeps_nothing_once_deletes_were_purged);
    tcase_add_test(tests, a_synced_member_that_is_too_far_behind_keeps_its_data_and_stays_out);
    tcase_add_test(tests, a_chain_waits_out_the_lease_of_a_dropped_member);
    tcase_add_test(tests, a_dropped_member_that_sees_the_map_hands_its_lease_back);
    tcase_add_test(tests, a_member_that_hands_its_lease_back_may_still_have_subleases_out);
    tcase_add_test(tests, records_of_an_old_incarnation_are_ignored);
    tcase_add_test(tests, repeated_old_and_foreign_probes_are_ignored);
    tcase_add_test(tests, a_probe_that_gets_no_answer_is_repeated_at_the_next_tick);
    tcase_add_test(tests, a_lost_link_ends_the_incarnation_and_loses_no_record);
    tcase_add_test(tests, the_retry_table_reaches_a_new_head);
    tcase_add_test(tests, a_restarted_head_pulls_the_retry_table_of_a_survivor);
    tcase_add_test(tests, a_joiner_copies_from_the_tail_and_holds_up_no_write);
    tcase_add_test(tests, a_copy_goes_on_when_the_chain_before_the_tail_changes);
}
