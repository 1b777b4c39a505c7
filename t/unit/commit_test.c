/* How records go down a chain that is running, and what comes back up. */
#include "unit/chain_rig.h"

enum { SYNC_PERIOD_MS = 1000 };

/* The first record of a chain that A has formed. */
#define TERM VERSION_BY('A', 1)

static uint64_t stable_at(char node)
{
    return chain_replica(node)->commit.stable;
}

/* A hung disk takes writes into its cache, but finishes no sync. */
static void set_hung(char node, bool is_hung)
{
    chain_storage(node)->disk->hung = is_hung;
    chain_run();
}

START_TEST(a_record_commits_once_every_member_has_written_it)
{
    chain_form("ABC");
    chain_hold('A', 'B');
    chain_hold('B', 'C');
    chain_hold('C', 'B');
    chain_hold('B', 'A');
    uint64_t version = chain_put('A', 1);
    ck_assert_uint_eq(chain_user('A')->committed, TERM);

    chain_release('A', 'B');
    ck_assert_uint_eq(replica_log_written(chain_replica('B')), version);
    ck_assert_uint_eq(chain_user('B')->committed, TERM);

    chain_release('B', 'C');
    ck_assert_uint_eq(chain_user('C')->committed, version);
    ck_assert_uint_eq(chain_user('B')->committed, TERM);

    chain_release('C', 'B');
    ck_assert_uint_eq(chain_user('B')->committed, version);
    ck_assert_uint_eq(chain_user('A')->committed, TERM);

    chain_release('B', 'A');
    ASSERT_IN_STEP("ABC", version);
    ck_assert_uint_eq(replica_log_synced(chain_replica('C')), TERM);
}
END_TEST

START_TEST(records_commit_in_order_as_their_acknowledgements_come)
{
    chain_form("AB");
    chain_hold('B', 'A');
    uint64_t first = chain_put('A', 1);
    uint64_t second = chain_put('A', 2);

    chain_deliver('B', 'A');
    ck_assert_uint_eq(chain_user('A')->committed, first);
    chain_deliver('B', 'A');
    ck_assert_uint_eq(chain_user('A')->committed, second);
}
END_TEST

START_TEST(under_sync_always_a_record_commits_once_every_member_has_synced_it)
{
    char slow = "ABC"[_i];

    chain_set_sync(SYNC_ALWAYS);
    chain_form("ABC");
    set_hung(slow, true);
    uint64_t version = chain_put('A', 1);
    ck_assert_uint_eq(replica_log_written(chain_replica(slow)), version);
    ck_assert_uint_eq(chain_user('A')->committed, TERM);
    /* A member passes on only what it has synced. */
    ck_assert_uint_eq(chain_replica('C')->log.applied, slow == 'C' ? version : TERM);

    set_hung(slow, false);
    ASSERT_IN_STEP("ABC", version);
    ck_assert_uint_eq(stable_at('A'), version);
}
END_TEST

START_TEST(a_record_is_stable_once_every_member_has_synced_it)
{
    char slow = "ABC"[_i];

    chain_form("ABC");
    set_hung(slow, true);
    uint64_t version = chain_put('A', 1);
    chain_wait(SYNC_PERIOD_MS);
    ASSERT_IN_STEP("ABC", version);
    for (const char *node = "ABC"; *node != '\0'; node++) {
        ck_assert_uint_eq(replica_log_synced(chain_replica(*node)), *node == slow ? TERM : version);
        ck_assert_uint_eq(stable_at(*node), TERM);
    }

    set_hung(slow, false);
    for (const char *node = "ABC"; *node != '\0'; node++)
        ck_assert_uint_eq(stable_at(*node), version);
}
END_TEST

START_TEST(the_user_at_the_head_can_have_every_member_sync_at_once)
{
    chain_set_sync(SYNC_NEVER);
    chain_form("ABC");
    uint64_t version = chain_put('A', 1);
    chain_wait(2 * SYNC_PERIOD_MS);
    ck_assert_uint_eq(stable_at('A'), TERM);

    chain_replica('A')->directives.wants_sync = true;
    chain_run();
    ck_assert_uint_eq(stable_at('A'), version);
    ck_assert_uint_eq(stable_at('C'), version);
}
END_TEST

static void send_ack(char from, char to, uint64_t version)
{
    struct replica *replica = chain_replica(from);
    struct link *link =
        message_begin(replica, NUMBER_OF(to), MESSAGE_ACK, replica->reconfig.incarnation);

    ack_encode(&link->output, &(struct ack){.committed = version, .synced = version});
    link_end(link);
    chain_run();
}

START_TEST(an_acknowledgement_counts_only_for_what_was_sent)
{
    chain_form("AB");
    send_ack('B', 'A', INT64_MAX);
    ck_assert_uint_eq(chain_replica('A')->sender.ack.synced, TERM);

    chain_hold('A', 'B');
    uint64_t version = chain_put('A', 1);
    ck_assert_uint_eq(chain_user('A')->committed, TERM);
    chain_release('A', 'B');
    ASSERT_IN_STEP("AB", version);
}
END_TEST

START_TEST(an_acknowledgement_counts_only_from_the_successor)
{
    chain_form("ABC");
    chain_hold('A', 'B');
    send_ack('C', 'A', chain_put('A', 1));
    ck_assert_uint_eq(chain_user('A')->committed, TERM);
}
END_TEST

START_TEST(the_headroom_of_the_fullest_member_reaches_the_head)
{
    struct rig *fullest = chain_storage("ABC"[_i]);

    fullest->config.disk_bytes /= 2;
    chain_form("ABC");
    chain_put('A', 1); /* a slight change of room is reported only along with a commit */

    struct room room = volume_room(fullest->volume);
    struct headroom headroom = headroom_of(chain_replica('A'));
    ck_assert_uint_lt(room.bytes, volume_room(chain_storage("BCA"[_i])->volume).bytes);
    ck_assert_uint_eq(headroom.bytes, room.bytes);
    ck_assert_uint_eq(headroom.spare_bytes, room.spare_bytes);
    ck_assert_uint_eq(headroom.largest_bytes, room.largest_bytes);
}
END_TEST

START_TEST(a_wish_to_evict_goes_up_and_the_directives_come_down)
{
    chain_form("ABC");
    struct replica *tail = chain_replica('C');
    uint64_t version = chain_put('A', 1);

    tail->site->room.victim = tail->store;
    tail->site->room.victim_floor = version;
    chain_run();
    ck_assert_uint_eq(headroom_of(chain_replica('A')).wanted_floor, version);

    chain_replica('A')->directives = (struct directives){version, .demand_bytes = 5000};
    chain_run();
    ck_assert_uint_eq(tail->receiver.header.evicting_floor, version);
    ck_assert_uint_eq(replica_demand_bytes(tail), 5000);
}
END_TEST

START_TEST(a_hole_in_the_stream_ends_the_incarnation)
{
    chain_form("AB");
    chain_hold('A', 'B');
    uint64_t first = chain_put('A', 1);
    uint64_t second = chain_put('A', 2);

    chain_drop('A', 'B');
    chain_deliver('A', 'B');
    ck_assert_str_eq(chain_trace(), "B>A ASK");
    ck_assert_uint_eq(chain_replica('B')->log.applied, TERM);
    ck_assert_uint_eq(chain_user('A')->interruptions, 1);
    ck_assert_uint_eq(chain_user('A')->committed, TERM);

    chain_release('A', 'B');
    ck_assert_uint_eq(chain_get('B', 1), first);
    ck_assert_uint_eq(chain_get('B', 2), second);
    ASSERT_IN_STEP("AB", VERSION_BY('A', 4));
}
END_TEST

START_TEST(lag_is_the_wait_of_the_oldest_uncommitted_record)
{
    chain_form("AB");
    chain_hold('B', 'A');
    chain_put('A', 1);

    /* The first tick starts to time it. */
    chain_wait(HEARTBEAT_MS + 250);
    chain_put('A', 2);
    ck_assert_uint_eq(commit_lag_ms(chain_replica('A')), 250);
    chain_release('B', 'A');
    ck_assert_uint_eq(commit_lag_ms(chain_replica('A')), 0);
}
END_TEST

START_TEST(every_member_tells_its_user_of_a_watermark)
{
    chain_form("ABC");
    chain_put('A', 1);
    uint64_t version = chain_flush('A');

    ASSERT_IN_STEP("ABC", version);
    for (const char *node = "ABC"; *node != '\0'; node++) {
        ck_assert_uint_eq(chain_user(*node)->watermark_floor, version);
        ck_assert_uint_eq(chain_get(*node, 1), 0);
    }
}
END_TEST

START_TEST(the_user_on_a_member_can_write_to_the_user_at_the_head)
{
    chain_form("ABC");

    struct link *link = replica_message_head(chain_replica('C'));
    encode_u64(&link->output, 42);
    link_end(link);
    chain_run();
    ck_assert_int_eq(chain_user('A')->message_position, 2);
    ck_assert_uint_eq(chain_user('A')->message, 42);
}
END_TEST

UNIT_SUITE(commit, tests)
{
    tcase_add_checked_fixture(tests, chain_setup, chain_teardown);
    tcase_add_test(tests, a_record_commits_once_every_member_has_written_it);
    tcase_add_test(tests, records_commit_in_order_as_their_acknowledgements_come);
    tcase_add_loop_test(tests, under_sync_always_a_record_commits_once_every_member_has_synced_it,
                        0, 3);
    tcase_add_loop_test(tests, a_record_is_stable_once_every_member_has_synced_it, 0, 3);
    tcase_add_test(tests, the_user_at_the_head_can_have_every_member_sync_at_once);
    tcase_add_test(tests, an_acknowledgement_counts_only_for_what_was_sent);
    tcase_add_test(tests, an_acknowledgement_counts_only_from_the_successor);
    tcase_add_loop_test(tests, the_headroom_of_the_fullest_member_reaches_the_head, 0, 3);
    tcase_add_test(tests, a_wish_to_evict_goes_up_and_the_directives_come_down);
    tcase_add_test(tests, a_hole_in_the_stream_ends_the_incarnation);
    tcase_add_test(tests, lag_is_the_wait_of_the_oldest_uncommitted_record);
    tcase_add_test(tests, every_member_tells_its_user_of_a_watermark);
    tcase_add_test(tests, the_user_on_a_member_can_write_to_the_user_at_the_head);
}
