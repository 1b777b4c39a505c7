/* The list of voters, and what a voter decides. A voter is named by a letter, for host a, b, ... */
#include "unit/unit.h"
#include "voter/addresses.h"
#include "voter/etcd_output.h"
#include "voter/peers.h"

enum { GENERATION = 77 };

static const char STATES[] = "UNESV";

static const struct {
    const char *text;
    const char *outcome; /* the list, or part of the error */
} spellings[] = {
    {"c:1,a:1,b:1", "a:1,b:1,c:1"},
    {" A.Example:011 ,\tb:1\xc2\xa0,,c:1,", "a.example:11,b:1,c:1"},
    {"[0:0::A]:1,[::1]:1,[::1]:4", "[::1]:1,[::1]:4,[::a]:1"},
    {"a:1,b:1,c:1,d:1,e:65533", "a:1,b:1,c:1,d:1,e:65533"},
    {"a:1", "three or five addresses, and has 1"},
    {"a:1,b:1", "two voters stop when either fails"},
    {"a:1,b:1,c:1,d:1", "no more failures than three"},
    {"a:1,b:1,c:1,d:1,e:1,f:1,g:1", "and has 7"},
    {"a:1,b:1,A:01", "'A:01': it is in the list twice"},
    {"a:1,a:3,b:1", "too near that of a:1"},
    {"a:1,b:1,c:65534", "none past 65535"},
    {"a:1,b,c:1", "'b': give a host and a port"},
    {"a:1 b:1 c:1", "put commas between"},
    {"a:1;b:1;c:1", "put commas between"},
    {"http://a:2379,b:1,c:1", "and no URL"},
    {"::1:1,b:1,c:1", "brackets around an IPv6"},
    {"0.0.0.0:1,b:1,c:1", "wildcard"},
    {"[::]:1,b:1,c:1", "wildcard"},
    {"10.0.0.010:1,b:1,c:1", "no leading zeros"},
    {"\"a:1\",b:1,c:1", "leave out the quotes"},
    {"a=b:1,b:1,c:1", "not a name or a number"},
};

START_TEST(a_list_is_read_in_one_form_or_refused)
{
    struct voter_list list;
    struct error error;

    if (voter_list_parse(spellings[_i].text, &list, &error))
        ck_assert_str_eq(voter_list_format(&list).text, spellings[_i].outcome);
    else
        ck_assert_msg(strstr(error.text, spellings[_i].outcome) != NULL, "%s", error.text);
}
END_TEST

START_TEST(etcd_is_on_the_two_ports_after_the_peer_port)
{
    struct voter_address address;

    ck_assert_str_eq(voter_url("[::1]:11311", ETCD_CLIENT_PORT).text, "https://[::1]:11312");
    ck_assert(voter_address_of_url(voter_url("a:11311", ETCD_RAFT_PORT).text, &address));
    ck_assert_str_eq(address.text, "a:11311");
    ck_assert(!voter_address_of_url("http://a:2380", &address));
}
END_TEST

START_TEST(etcds_output_is_sorted_by_weight)
{
    struct error message;

    ck_assert_int_eq(etcd_output_read_version(SLICE("etcd Version: 3.10.1")), 310);
    ck_assert_int_eq(etcd_output_read_version(SLICE("Go Version: 1.19")), 0);
    ck_assert_int_eq(
        etcd_output_read_line(SLICE("{\"level\":\"fatal\",\"msg\":\"failed\",\"error\":\"why\","
                                    "\"id\":18446744073709551615}"),
                              &message),
        ETCD_LINE_FATAL);
    ck_assert_str_eq(message.text, "failed: why");
    ck_assert_int_eq(etcd_output_read_line(SLICE("{\"msg\":\"slow fdatasync\"}"), &message),
                     ETCD_LINE_NOTABLE);
    ck_assert_int_eq(etcd_output_read_line(SLICE("{\"msg\":\"lost a peer\"}"), &message),
                     ETCD_LINE_CHATTER);
    ck_assert_int_eq(etcd_output_read_line(SLICE("panic: oops"), &message), ETCD_LINE_PLAIN);
}
END_TEST

static struct voter_list list_of(const char *letters, size_t length)
{
    struct voter_list list = {0};

    for (size_t i = 0; i < length; i++)
        ck_assert(voter_list_add(&list, (char[]){letters[i], '\0'}));
    return list;
}

/* Voter a decides. `peers` has a word for each voter, a's list first: its letter, its state
 * (Unreachable, uNlisted, Empty, Stalled or Voting), and then any of
 *
 *     g gone from the map   m the manager    l etcd's leader   o of another generation
 *     w wants a restart     c claims a turn  f has founded etcd with a
 *     =LETTERS its own list, if that is not a's */
struct plot {
    const char *list;
    const char *members;
    const char *peers;
    enum voter_action action;
    const char *detail; /* the subject; or, if longer, part of the reason */
    uint64_t waited_ms;
    unsigned failures;
};

static void stage_peer(const struct plot *plot, const char *word, struct voter_peer *peer)
{
    struct voter_report *report = &peer->report;
    size_t flags = strcspn(word + 2, "= ");
    const char *list = word[2 + flags] == '=' ? word + 3 + flags : plot->list;

    peer->address[0] = report->address[0] = word[0];
    report->state = (uint8_t)(strchr(STATES, word[1]) - STATES);
    report->list = list_of(list, strcspn(list, " "));
    report->members = list_of(plot->members, strlen(plot->members));
    report->nonce = (uint64_t)word[0];
    if (report->state >= VOTER_STALLED)
        report->generation = GENERATION + (memchr(word + 2, 'o', flags) != NULL);
    for (size_t i = 0; i < report->list.count && memchr(word + 2, 'f', flags) != NULL; i++)
        report->founders[i] = (uint64_t)report->list.addresses[i][0];
    peer->is_gone = memchr(word + 2, 'g', flags) != NULL;
    peer->is_manager = memchr(word + 2, 'm', flags) != NULL;
    report->leads = memchr(word + 2, 'l', flags) != NULL;
    report->wants_restart = memchr(word + 2, 'w', flags) != NULL;
    report->claims_turn = memchr(word + 2, 'c', flags) != NULL;
}

static void stage(const struct plot *plot, struct voter_peers *peers)
{
    for (const char *word = plot->peers; *word != '\0'; word += strspn(word, " ")) {
        stage_peer(plot, word, &peers->entries[peers->count++]);
        word += strcspn(word, " ");
    }
}

#define LONG VOTER_DISCARD_AFTER_MS
#define PLOT(list_, members_, peers_, ...)                                                         \
    {                                                                                              \
        .list = (list_), .members = (members_), .peers = (peers_), .action = __VA_ARGS__           \
    }

static const struct plot plots[] = {
    /* Only voters that are all empty, and agree on who they are, found etcd. */
    PLOT("abc", "", "aE bE cE", VOTER_FOUND),
    PLOT("abc", "", "aE bE cU", VOTER_WAIT, "waiting for voter c", 10UL * LONG),
    PLOT("abc", "", "aE bE cS", VOTER_WAIT, "which has data", 10UL * LONG),
    PLOT("abc", "", "aE bE cN=", VOTER_WAIT, "restarted with --voters"),
    PLOT("abc", "", "aE bE=abd cU", VOTER_WAIT, "lists differ: b has a,b,d"),
    PLOT("abcde", "", "aE bE cE dE eU", VOTER_WAIT, "waiting for voter e"),
    PLOT("abc", "", "aE bSf cU", VOTER_FOUND),
    PLOT("abc", "abc", "aE bVf cVf", VOTER_FOUND),

    /* An empty voter never takes up its old membership. */
    PLOT("abc", "abc", "aE bV cV", VOTER_JOIN, "a"),
    PLOT("abc", "bc", "aE bV cV", VOTER_JOIN),
    PLOT("abc", "abc", "aE bV cU", VOTER_WAIT, "too few"),
    PLOT("abcde", "abcde", "aE bV cV dV eU", VOTER_JOIN, "a"),

    /* It takes another's place only if that is gone, or most voters have its list. */
    PLOT("abc", "bcd", "aE bV=bcd cV=bcd dV=bcd", VOTER_WAIT, "lists differ"),
    PLOT("abc", "bcd", "aE bV=bcd cV=bcd dU", VOTER_WAIT, "lists differ"),
    PLOT("abc", "bcd", "aE bV=bcd cV=bcd dVg=bcd", VOTER_WAIT, "lists differ"),
    PLOT("abc", "bcd", "aE bV=bcd cV=bcd dUg", VOTER_JOIN, "d"),
    PLOT("abc", "bc", "aE bV=bcd cV=bcd dUg", VOTER_JOIN),
    PLOT("abc", "bc", "aE bV=bcd cV=bcd dE=bcd", VOTER_WAIT, "lists differ"),
    PLOT("abc", "bcd", "aE bV cV=bcd dV=bcd", VOTER_WAIT, "lists differ"),
    PLOT("abc", "bcd", "aE bV cV dV=bcd", VOTER_JOIN, "d"),
    PLOT("abc", "bcd", "aE bV cS dV=bcd", VOTER_WAIT, "too few"),
    PLOT("abcde", "bcd", "aE bV cV dV=bcd eE", VOTER_JOIN),
    PLOT("abcde", "bcd", "aE bV cV dU eE", VOTER_WAIT, "too few"),

    /* Data is kept for as long as it may be of use. */
    PLOT("abc", "abc", "aS bU cU", VOTER_WAIT, NULL, 100UL * LONG, 100),
    PLOT("abc", "abc", "aS bE cU", VOTER_WAIT, NULL, 100UL * LONG),
    PLOT("abc", "abc", "aS bE cS", VOTER_WAIT, NULL, 100UL * LONG, 100),
    PLOT("abc", "abc", "aS bE cE", VOTER_WAIT, NULL, LONG - 1),
    PLOT("abc", "abc", "aS bE cE=acd", VOTER_WAIT, NULL, LONG),
    PLOT("abc", "abc", "aSf bE cE", VOTER_WAIT, NULL, LONG),
    PLOT("abc", "abc", "aS bE cE", VOTER_DISCARD, "lost theirs", LONG),
    PLOT("abc", "abc", "aS bSo cE", VOTER_DISCARD, "lost theirs", LONG),
    PLOT("abc", "abc", "aS bVo cVo", VOTER_DISCARD, "anew", LONG),
    PLOT("abc", "bcd", "aS bVo=bcd cU", VOTER_WAIT, NULL, LONG),
    PLOT("abc", "bcd", "aS bV cV dV", VOTER_DISCARD, "no longer a member", LONG),
    PLOT("abc", "abc", "aS bV cV", VOTER_WAIT, NULL, LONG, VOTER_FAILURES_MAX - 1),
    PLOT("abc", "abc", "aS bV cV", VOTER_DISCARD, "keeps failing", LONG, VOTER_FAILURES_MAX),
    PLOT("abc", "abc", "aS bV cV", VOTER_RESTART, "does not answer", VOTER_HUNG_AFTER_MS),

    /* Restarts take turns. */
    PLOT("abc", "abc", "aVw bVw cVw", VOTER_CLAIM_TURN),
    PLOT("abc", "abc", "aVwc bVw cVw", VOTER_RESTART),
    PLOT("abc", "abc", "aVwc bVwc cV", VOTER_WAIT),
    PLOT("Zab", "Zab", "ZVw aVw bV", VOTER_WAIT),
    PLOT("abc", "abc", "aVw bS cV", VOTER_WAIT, NULL, VOTER_TURN_MS - 1),
    PLOT("abc", "abc", "aVw bS cV", VOTER_CLAIM_TURN, NULL, VOTER_TURN_MS),
    PLOT("abc", "abc", "aVw bU cV", VOTER_WAIT, NULL, 100UL * VOTER_TURN_MS),
    PLOT("abc", "abc", "aSw bU cU", VOTER_RESTART, NULL, LONG),

    /* Chores. */
    PLOT("abc", "abc", "aVl bVm cV", VOTER_HAND_OVER, "b"),
    PLOT("abc", "abc", "aVl bSm cV", VOTER_WAIT),
    PLOT("abc", "abc", "aVlm bV cV", VOTER_WAIT),
    PLOT("abc", "abc", "aV bVm cVl", VOTER_WAIT),
    PLOT("abc", "abcde", "aV bV cV dVl=abcde eU", VOTER_REMOVE, "e"),
    PLOT("abc", "abcde", "aVl bV cV=abcde dV=abcde eV=abcde", VOTER_WAIT),
    PLOT("abc", "abcde", "aVl bV cS dV eV", VOTER_WAIT),
};

START_TEST(a_voter_decides)
{
    static struct voter_peers peers;
    const struct plot *plot = &plots[_i];
    const char *detail = plot->detail != NULL ? plot->detail : "";

    peers = (struct voter_peers){0};
    stage(plot, &peers);

    struct voter_facts facts = {&voter_peers_find(&peers, "a")->report,
                                &peers,
                                plot->waited_ms,
                                plot->waited_ms,
                                plot->waited_ms,
                                plot->failures};
    struct voter_decision decision = voter_decide(&facts);
    ck_assert_msg(decision.action == plot->action, "%s: %d, %s", plot->peers, decision.action,
                  decision.why.text);
    if (strlen(detail) > 1)
        ck_assert_msg(strstr(decision.why.text, detail) != NULL, "%s", decision.why.text);
    else
        ck_assert_str_eq(decision.subject != NULL ? decision.subject : "", detail);
    for (size_t i = 0; i < facts.own->list.count && plot->action == VOTER_FOUND; i++)
        ck_assert_uint_eq(decision.founders[i], (uint64_t)plot->list[i]);
}
END_TEST

static const struct {
    struct plot plot;
    struct voter_tally tally;
} tallies[] = {
    {PLOT("abc", "abc", "aV bV cV", VOTER_WAIT), {3, 3, 2, 1}},
    {PLOT("abc", "abc", "aV bV cS", VOTER_WAIT), {3, 2, 2, 0}},
    {PLOT("abc", "ab", "aV bV cE", VOTER_WAIT), {2, 2, 2, 0}},
    {PLOT("abc", "abd", "aV bV cE dV", VOTER_WAIT), {3, 3, 2, 1}},
    {PLOT("abcde", "abcd", "aV bV cV dV eE", VOTER_WAIT), {4, 4, 3, 1}},
    {PLOT("abc", "", "aE bE cU", VOTER_WAIT), {3, 0, 2, 0}},
};

START_TEST(the_tally_counts_the_members_that_etcd_has)
{
    static struct voter_peers peers;
    static struct voter_view view;
    const struct plot *plot = &tallies[_i].plot;
    struct voter_list list = list_of(plot->list, strlen(plot->list));

    peers = (struct voter_peers){0};
    stage(plot, &peers);
    voter_peers_describe(&peers, &list, &view);

    struct voter_tally tally = voter_view_tally(&view);
    ck_assert_mem_eq(&tally, &tallies[_i].tally, sizeof tally);
}
END_TEST

UNIT_SUITE(voter, tests)
{
    tcase_add_loop_test(tests, a_list_is_read_in_one_form_or_refused, 0, COUNT_OF(spellings));
    tcase_add_test(tests, etcd_is_on_the_two_ports_after_the_peer_port);
    tcase_add_test(tests, etcds_output_is_sorted_by_weight);
    tcase_add_loop_test(tests, a_voter_decides, 0, COUNT_OF(plots));
    tcase_add_loop_test(tests, the_tally_counts_the_members_that_etcd_has, 0, COUNT_OF(tallies));
}
