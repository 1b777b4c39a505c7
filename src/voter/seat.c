#include "voter/seat.h"

#include <stdio.h>
#include <sys/random.h>

#include "base/clock.h"
#include "base/codec.h"
#include "base/hash.h"
#include "base/memory.h"
#include "voter/etcd_admin.h"

enum {
    RETRY_MIN_MS = 250,
    RETRY_MAX_MS = 16000,
    CALL_MIN_MS = 1000,
    CHORE_EVERY_MS = 3000,
    QUIET_MS = 4000, /* a wait that is shorter than this is not worth a line of the log */
};

struct seat {
    struct seat_config config;
    struct voter_report report;
    struct etcd_client *client; /* of its own etcd */
    struct etcd_status status;
    uint32_t failure_timeout_ms;

    /* Of the etcd that was last started. */
    uint64_t settings;
    uint64_t identity;

    unsigned failures; /* since it last voted */
    struct error last_failure;
    struct error logged; /* the last trouble that was */

    uint64_t retry_ms; /* no start before this, and no other chore before the next */
    uint64_t chore_ms;
    uint64_t state_since_ms;
    uint64_t started_ms;
    uint64_t current_ms; /* when its settings were last up to date */
};

static uint64_t now_ms(void)
{
    return clock_steady_ms(&clock_system);
}

static void set_state(struct seat *seat, enum voter_state state)
{
    if (seat->report.state != state)
        seat->state_since_ms = now_ms();
    seat->report.state = (uint8_t)state;
    seat->report.leads &= state == VOTER_VOTING;
    seat->report.claims_turn &= state == VOTER_VOTING;
}

static void become_empty(struct seat *seat)
{
    struct voter_report *report = &seat->report;

    /* Where this fails the node says so and ends, before the nonce has been shown to anyone. */
    if (getentropy(&report->nonce, sizeof report->nonce) != 0)
        report->nonce += now_ms();
    report->nonce |= 1;
    report->generation = report->members.count = 0;
    report->wants_restart = false;
    memset(report->founders, 0, sizeof report->founders);
    set_state(seat, VOTER_EMPTY);
}

static void set_trouble(struct seat *seat, const struct error *trouble, enum log_level level)
{
    seat->report.trouble = *trouble;
    if (strcmp(seat->logged.text, trouble->text) == 0 ||
        (level == LOG_LEVEL_NOTICE && now_ms() - seat->state_since_ms < QUIET_MS))
        return;
    seat->logged = *trouble;
    log_line(seat->config.log, level, "this node is not voting: %s", trouble->text);
}

static void note_failure(struct seat *seat, const struct error *error)
{
    seat->retry_ms = now_ms() + min_u64(RETRY_MIN_MS << min_u64(seat->failures, 8), RETRY_MAX_MS);
    seat->failures++;
    seat->last_failure = *error;
    set_trouble(seat, error, LOG_LEVEL_WARNING);
}

/* Stands for what etcd reads only when it starts. */
static uint64_t wanted_settings(const struct seat *seat)
{
    return hash_checksum(seat->failure_timeout_ms,
                         certificates_authorities(seat->config.certificates));
}

/* etcd reads this file at every handshake. */
static bool write_identity(struct seat *seat, struct error *error)
{
    struct slice identity = certificates_identity(seat->config.certificates);

    if (!voter_directory_write(seat->config.directory, VOTER_IDENTITY_FILE, identity, error))
        return false;
    seat->identity = hash_checksum(0, identity);
    return true;
}

/* After a failure it is empty again, unless etcd has begun a log. */
static void note_end(struct seat *seat, const struct error *cause)
{
    if (voter_directory_generation(seat->config.directory) == 0)
        become_empty(seat);
    else
        set_state(seat, VOTER_STALLED);
    note_failure(seat, cause);
}

static void start(struct seat *seat, const struct voter_list *members, bool founds)
{
    const struct seat_config *config = &seat->config;
    struct etcd_launch launch = {config->directory, seat->report.generation, members, founds,
                                 seat->failure_timeout_ms};
    struct error error;

    set_state(seat, VOTER_STALLED);
    seat->settings = wanted_settings(seat);
    seat->started_ms = now_ms();
    seat->report.wants_restart = false;
    if (!write_identity(seat, &error) ||
        !voter_directory_write(config->directory, VOTER_AUTHORITIES_FILE,
                               certificates_authorities(config->certificates), &error) ||
        !etcd_process_start(config->process, &launch, &error))
        note_end(seat, &error);
}

/* A port that something else has taken is no failure of etcd's, and no cause to discard its data.
 */
static bool may_start(struct seat *seat)
{
    struct error error;

    if (now_ms() < seat->retry_ms)
        return false;
    if (etcd_process_check_ports(seat->config.process, &error))
        return true;
    set_trouble(seat, &error, LOG_LEVEL_WARNING);
    return false;
}

static uint32_t call_timeout_ms(const struct seat *seat)
{
    return (uint32_t)max_u64(seat->failure_timeout_ms, CALL_MIN_MS);
}

static void note_voting(struct seat *seat)
{
    if (seat->logged.text[0] != '\0' || seat->report.members.count == 0)
        log_notice(seat->config.log, "this node is voting, as one of %s",
                   voter_list_format(&seat->status.members).text);
    set_state(seat, VOTER_VOTING);
    seat->report.leads = seat->status.leads;
    seat->report.members = seat->status.members;
    seat->report.trouble = seat->logged = seat->last_failure = (struct error){""};
    seat->failures = 0;
}

/* One call may be lost in an election, so a voter that was voting gets a second. */
static void ask_etcd(struct seat *seat)
{
    struct error error;

    etcd_client_set_timeout(seat->client, call_timeout_ms(seat), call_timeout_ms(seat));
    if (etcd_admin_status(seat->client, &seat->status, &error) ||
        (seat->report.state == VOTER_VOTING &&
         etcd_admin_status(seat->client, &seat->status, &error))) {
        note_voting(seat);
        return;
    }
    set_state(seat, VOTER_STALLED);
    log_info(seat->config.log, "%s", error.text);
    if (seat->last_failure.text[0] == '\0' || now_ms() - seat->started_ms > VOTER_DISCARD_AFTER_MS)
        set_trouble(seat,
                    &(struct error){"its etcd reaches no majority of the voters; start them, and "
                                    "let the two ports after each one's peer port through"},
                    LOG_LEVEL_NOTICE);
}

static void follow_settings(struct seat *seat)
{
    struct error error;

    if (seat->identity != hash_checksum(0, certificates_identity(seat->config.certificates)) &&
        !write_identity(seat, &error))
        log_info(seat->config.log, "%s", error.text);
    seat->report.wants_restart = seat->settings != wanted_settings(seat);
    if (!seat->report.wants_restart)
        seat->current_ms = now_ms();
}

void seat_check(struct seat *seat, uint32_t failure_timeout_ms)
{
    struct etcd_process *process = seat->config.process;
    struct error cause;

    seat->failure_timeout_ms = failure_timeout_ms;
    if (etcd_process_reap(process, &cause))
        note_end(seat, &cause);
    if (etcd_process_is_started(process)) {
        follow_settings(seat);
        ask_etcd(seat);
    } else if (seat->report.state != VOTER_EMPTY && may_start(seat)) {
        start(seat, NULL, false);
    }
}

/* Every founder comes to the same generation, since all have the same nonces. */
static void found(struct seat *seat, const uint64_t founders[VOTERS_MAX])
{
    unsigned char bytes[VOTERS_MAX][sizeof *founders];

    for (size_t i = 0; i < VOTERS_MAX; i++)
        store_u64(bytes[i], founders[i]);
    memcpy(seat->report.founders, founders, sizeof seat->report.founders);
    seat->report.generation = hash_checksum(0, (struct slice){(char *)bytes, sizeof bytes}) | 1;
    log_notice(seat->config.log, "all the voters are empty, so they found etcd");
    start(seat, seat->config.list, true);
}

static struct etcd_client *open_client(const struct seat *seat, const char *url,
                                       struct error *error)
{
    struct etcd_access access = seat->config.access;

    access.urls = url;
    return etcd_client_open(&access, error);
}

static bool take_place(struct seat *seat, const struct voter_decision *decision,
                       struct voter_list *members, struct error *error)
{
    struct etcd_client *client =
        open_client(seat, voter_url(decision->through->address, ETCD_CLIENT_PORT).text, error);

    if (client == NULL)
        return false;
    etcd_client_set_timeout(client, 2 * call_timeout_ms(seat), 2 * call_timeout_ms(seat));
    bool is_added =
        (decision->subject == NULL || etcd_admin_remove(client, decision->subject, error)) &&
        etcd_admin_add(client, seat->config.address, members, error);
    etcd_client_free(client);
    return is_added || error_wrap(error, "cannot become a member of etcd");
}

static void join(struct seat *seat, const struct voter_decision *decision)
{
    struct voter_list members;
    struct error error;

    if (!take_place(seat, decision, &members, &error)) {
        seat->retry_ms = now_ms() + CALL_MIN_MS;
        set_trouble(seat, &error, LOG_LEVEL_NOTICE);
        return;
    }
    log_notice(seat->config.log, "this node joins etcd as a new member%s%s",
               decision->subject != NULL ? ", in place of the earlier " : "",
               decision->subject != NULL ? decision->subject : "");
    seat->report.generation = decision->through->report.generation;
    start(seat, &members, false);
}

static void leave_emptiness(struct seat *seat, const struct voter_decision *decision)
{
    struct error error;

    if (!may_start(seat))
        return;
    if (!voter_directory_discard(seat->config.directory, &error))
        note_failure(seat, &error);
    else if (!voter_directory_check_room(seat->config.directory, &error))
        set_trouble(seat, &error, LOG_LEVEL_WARNING);
    else if (decision->action == VOTER_FOUND)
        found(seat, decision->founders);
    else
        join(seat, decision);
}

static void discard(struct seat *seat, const char *why)
{
    struct error error;

    if (!etcd_process_is_started(seat->config.process) && now_ms() < seat->chore_ms)
        return;
    seat->chore_ms = now_ms() + RETRY_MAX_MS;
    log_warning(seat->config.log, "discarding this voter's data of etcd, since %s", why);
    etcd_process_stop(seat->config.process, false);
    if (!voter_directory_discard(seat->config.directory, &error))
        note_end(seat, &error);
    else
        become_empty(seat);
}

static void restart(struct seat *seat, const struct error *fault)
{
    struct error cause;

    if (!etcd_process_is_started(seat->config.process))
        return;
    etcd_process_stop(seat->config.process, seat->report.state == VOTER_VOTING);
    if (fault->text[0] != '\0') {
        error_set(&cause, "etcd is restarted, since %s", fault->text);
        note_end(seat, &cause);
        return;
    }
    log_notice(seat->config.log, "restarting etcd, for a new cluster secret or failure timeout");
    start(seat, NULL, false);
}

static bool do_chore(struct seat *seat, const struct voter_decision *decision, struct error *error)
{
    if (decision->action == VOTER_HAND_OVER)
        return etcd_admin_hand_over(seat->client, decision->subject, error);
    if (decision->action == VOTER_WAIT)
        return etcd_admin_tidy(seat->client, &seat->status, error);
    log_notice(seat->config.log, "removing %s from etcd, since most voters no longer list it",
               decision->subject);
    return etcd_admin_remove(seat->client, decision->subject, error);
}

static void tend(struct seat *seat, const struct voter_decision *decision)
{
    struct error error;

    if (now_ms() < seat->chore_ms ||
        (decision->action == VOTER_WAIT && !etcd_status_needs_tidying(&seat->status)))
        return;
    seat->chore_ms = now_ms() + CHORE_EVERY_MS;
    if (!do_chore(seat, decision, &error))
        log_info(seat->config.log, "%s", error.text);
}

void seat_act(struct seat *seat, const struct voter_peers *peers)
{
    uint64_t now = now_ms();
    struct voter_facts facts = {.own = &seat->report,
                                .peers = peers,
                                .stalled_ms = now - seat->state_since_ms,
                                .unserved_ms =
                                    now - max_u64(seat->state_since_ms, seat->started_ms),
                                .outdated_ms = now - seat->current_ms,
                                .failures = seat->failures};
    struct voter_decision decision = voter_decide(&facts);

    seat->report.claims_turn = decision.action == VOTER_CLAIM_TURN;
    if (decision.action == VOTER_CLAIM_TURN)
        return;
    if (decision.action == VOTER_FOUND || decision.action == VOTER_JOIN)
        leave_emptiness(seat, &decision);
    else if (decision.action == VOTER_DISCARD)
        discard(seat, decision.why.text);
    else if (decision.action == VOTER_RESTART)
        restart(seat, &decision.why);
    else if (seat->report.state == VOTER_VOTING)
        tend(seat, &decision);
    else if (decision.why.text[0] != '\0')
        set_trouble(seat, &decision.why, decision.is_mistake ? LOG_LEVEL_ERROR : LOG_LEVEL_NOTICE);
}

void seat_leave(struct seat *seat)
{
    etcd_process_stop(seat->config.process, seat->report.state == VOTER_VOTING);
}

const struct voter_report *seat_report(const struct seat *seat)
{
    return &seat->report;
}

struct seat *seat_open(const struct seat_config *config, struct error *error)
{
    struct seat *seat = memory_zeroed(1, sizeof *seat);

    seat->config = *config;
    seat->report.list = *config->list;
    (void)snprintf(seat->report.address, sizeof seat->report.address, "%s", config->address);
    become_empty(seat);
    seat->report.generation = voter_directory_generation(config->directory);
    if (seat->report.generation != 0)
        set_state(seat, VOTER_STALLED);
    seat->client = open_client(seat, etcd_process_url(config->process).text, error);
    if (seat->client != NULL)
        return seat;
    seat_free(seat);
    return NULL;
}

void seat_free(struct seat *seat)
{
    if (seat != NULL)
        etcd_client_free(seat->client);
    free(seat);
}
