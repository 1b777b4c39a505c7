#include "voter/voters.h"

#include <pthread.h>
#include <signal.h>
#include <stdio.h>

#include "base/hash.h"
#include "base/memory.h"
#include "cluster/protocol/message.h"
#include "voter/canvass.h"
#include "voter/peers.h"
#include "voter/seat.h"

enum {
    ROUND_MS = 1000,
    HURRIED_ROUND_MS = 100, /* for a while after this voter's state has changed */
    HURRIED_ROUNDS = 50,
    /* In a large cluster the other nodes each ask less often: a voter is asked 50 times a second.
     */
    ROUND_MS_FOR_EACH_NODE = 20,
    ASK_MIN_MS = 1000,
};

struct voters {
    struct voter_source source;
    struct voters_config config;
    struct voter_address address;
    struct buffer urls;
    struct voter_directory directory;
    struct certificates *certificates;
    struct canvass *canvass;
    pthread_t thread;
    bool is_running;

    /* The thread's. The first two are NULL unless this node is a voter. */
    struct etcd_process *process;
    struct seat *seat;
    struct voter_peers peers;
    unsigned hurried_rounds;
    bool warned_of_mark;
    struct error mistake; /* the last that was logged */

    /* What it has last published. */
    pthread_mutex_t mutex; /* taken after the node's lock, never before */
    struct voter_report report;
    struct voter_view view;
    _Atomic bool is_ready;
    _Atomic bool are_all_new;
};

static struct voters *owner_of(struct voter_source *source)
{
    return CONTAINER_OF(source, struct voters, source);
}

static void source_report(struct voter_source *source, struct voter_report *report)
{
    pthread_mutex_lock(&owner_of(source)->mutex);
    *report = owner_of(source)->report;
    pthread_mutex_unlock(&owner_of(source)->mutex);
}

static void source_view(struct voter_source *source, struct voter_view *view)
{
    pthread_mutex_lock(&owner_of(source)->mutex);
    *view = owner_of(source)->view;
    pthread_mutex_unlock(&owner_of(source)->mutex);
}

static bool source_is_ready(struct voter_source *source)
{
    return owner_of(source)->is_ready;
}

static bool source_are_all_new(struct voter_source *source)
{
    return owner_of(source)->are_all_new;
}

/* A voter does not ask itself, since it may be unable to dial the address that others use for it.
 */
static void take_own_report(struct voters *voters)
{
    struct voter_peer *own =
        &voters->peers.entries[voter_list_find(voters->config.list, voters->address.text)];

    own->report = *seat_report(voters->seat);
    own->was_heard = true;
}

static void publish(struct voters *voters)
{
    pthread_mutex_lock(&voters->mutex);
    if (voters->seat != NULL) {
        if (voters->report.state != seat_report(voters->seat)->state)
            voters->hurried_rounds = HURRIED_ROUNDS;
        voters->report = *seat_report(voters->seat);
        take_own_report(voters);
    }
    voter_peers_describe(&voters->peers, voters->config.list, &voters->view);
    pthread_mutex_unlock(&voters->mutex);
    voters->are_all_new = voter_peers_are_all_new(&voters->peers, voters->config.list);
}

static void note_readiness(struct voters *voters)
{
    struct error error;

    if (voters->is_ready || voter_peers_find_voting(&voters->peers) == NULL)
        return;
    voters->is_ready = voter_directory_mark_ready(&voters->directory, &error);
    if (!voters->is_ready && !voters->warned_of_mark)
        log_warning(voters->config.log, "%s", error.text);
    voters->warned_of_mark = true;
}

/* A voter that is not voting says so itself, in more detail. */
static void log_mistake(struct voters *voters)
{
    const struct voter_view *view = &voters->view;
    struct error mistake = {""};

    if (voters->seat != NULL && voters->report.state != VOTER_VOTING)
        return;
    for (size_t i = 0; i < view->count; i++)
        if (view->entries[i].is_listed && view->entries[i].state == VOTER_UNLISTED)
            (void)voter_entry_find_trouble(&view->entries[i], &mistake);
    (void)voter_view_find_mismatch(view, &mistake);
    if (mistake.text[0] != '\0' && strcmp(mistake.text, voters->mistake.text) != 0) {
        log_warning(voters->config.log, "%s", mistake.text);
        voters->mistake = mistake;
    }
}

static void run_round(struct voters *voters, const struct map *map)
{
    uint32_t timeout_ms = map != NULL ? map->failure_timeout_ms : voters->config.failure_timeout_ms;

    (void)certificates_refresh(voters->certificates);
    voter_peers_update(&voters->peers, voters->config.list, map);
    if (voters->seat != NULL) {
        seat_check(voters->seat, timeout_ms);
        publish(voters);
    }
    canvass_ask(voters->canvass, &voters->peers, voters->seat != NULL ? voters->address.text : "",
                map != NULL ? map->cluster_id : 0, (uint32_t)max_u64(timeout_ms, ASK_MIN_MS));
    publish(voters);
    note_readiness(voters);
    log_mistake(voters);
    if (voters->seat != NULL && !canvass_is_interrupted(voters->canvass)) {
        seat_act(voters->seat, &voters->peers);
        publish(voters);
    }
}

/* Only this thread writes the view, so it needs no lock to read it. */
static uint32_t choose_pause_ms(struct voters *voters, const struct map *map)
{
    struct voter_tally tally = voter_view_tally(&voters->view);
    size_t node_count = map == NULL || voters->seat != NULL ? 0 : map->node_count;

    if (voters->report.claims_turn)
        return 0;
    if (voters->hurried_rounds > 0 && (tally.voting < voters->view.count || map == NULL)) {
        voters->hurried_rounds--;
        return HURRIED_ROUND_MS;
    }
    return (uint32_t)max_size(ROUND_MS, node_count * ROUND_MS_FOR_EACH_NODE);
}

static void *run(void *context)
{
    struct voters *voters = context;

    while (!canvass_is_interrupted(voters->canvass)) {
        const struct map *map = voters->config.get_map(voters->config.context);

        run_round(voters, map);
        uint32_t pause_ms = choose_pause_ms(voters, map);
        map_release(map);
        canvass_sleep(voters->canvass, pause_ms);
    }
    if (voters->seat != NULL)
        seat_leave(voters->seat);
    return NULL;
}

static SSL *new_session(void *context)
{
    return certificates_new_session(((struct voters *)context)->certificates);
}

struct etcd_access voters_access(struct voters *voters)
{
    return (struct etcd_access){.urls = voters->urls.memory,
                                .prefers_first = voters->process != NULL,
                                .new_session = new_session,
                                .context = voters};
}

static void list_urls(struct voters *voters)
{
    const struct voter_list *list = voters->config.list;

    if (voters->process != NULL)
        buffer_printf(&voters->urls, "%s,", etcd_process_url(voters->process).text);
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(list->addresses[i], voters->address.text) != 0)
            buffer_printf(&voters->urls, "%s,",
                          voter_url(list->addresses[i], ETCD_CLIENT_PORT).text);
    voters->urls.memory[buffer_length(&voters->urls) - 1] = '\0';
}

static bool open_seat(struct voters *voters, struct error *error)
{
    const struct voters_config *config = &voters->config;

    voters->seat =
        seat_open(&(struct seat_config){config->list, voters->address.text, &voters->directory,
                                        voters->certificates, voters->process,
                                        voters_access(voters), config->log},
                  error);
    return voters->seat != NULL;
}

static bool open_parts(struct voters *voters, struct error *error)
{
    const struct voters_config *config = &voters->config;
    bool is_voter = voter_list_find(config->list, voters->address.text) >= 0;
    struct endpoint own = {.host = "node"}; /* only a voter's certificate needs its true name */

    if (is_voter) {
        voters->process = etcd_process_open(config->etcd_binary, voters->address.text,
                                            &config->bound, config->log, error);
        if (voters->process == NULL || !endpoint_parse(voters->address.text, &own, error))
            return false;
    }
    list_urls(voters);
    voters->certificates = certificates_open(config->secret, own.host, error);
    voters->canvass = voters->certificates == NULL ? NULL : canvass_open(config->secret, error);
    return voters->canvass != NULL &&
           voter_directory_open(&voters->directory, config->data_dir, is_voter, error) &&
           (!is_voter || open_seat(voters, error));
}

static uint64_t identify(const struct voter_list *list)
{
    uint64_t id = 0;

    for (size_t i = 0; i < list->count; i++)
        id = hash_checksum(id, slice_of_string(list->addresses[i]));
    return max_u64(id, STORE_ID_FIRST_OF_VOTERS);
}

struct voters *voters_open(const struct voters_config *config, struct error *error)
{
    struct voters *voters = memory_zeroed(1, sizeof *voters);

    voters->source = (struct voter_source){identify(config->list), source_report, source_view,
                                           source_is_ready, source_are_all_new};
    voters->config = *config;
    voters->address = voter_canonical(config->peer_address);
    voters->report = (struct voter_report){.state = VOTER_UNLISTED, .list = *config->list};
    (void)snprintf(voters->report.address, sizeof voters->report.address, "%.*s",
                   LINK_ADDRESS_BYTES - 1, voters->address.text);
    voters->hurried_rounds = HURRIED_ROUNDS;
    pthread_mutex_init(&voters->mutex, NULL);
    if (!open_parts(voters, error)) {
        voters_free(voters);
        return NULL;
    }
    voters->is_ready = voter_directory_is_ready(&voters->directory);
    voter_peers_update(&voters->peers, config->list, NULL);
    publish(voters);
    return voters;
}

bool voters_start(struct voters *voters, struct error *error)
{
    sigset_t all;
    sigset_t previous;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    int result = pthread_create(&voters->thread, NULL, run, voters);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    voters->is_running = result == 0;
    return voters->is_running ||
           error_set(error, "cannot start a thread for the voters: %s", strerror(result));
}

void voters_stop(struct voters *voters)
{
    if (voters == NULL || !voters->is_running)
        return;
    canvass_interrupt(voters->canvass);
    pthread_join(voters->thread, NULL);
    voters->is_running = false;
}

void voters_free(struct voters *voters)
{
    if (voters == NULL)
        return;
    assert(!voters->is_running);
    seat_free(voters->seat);
    etcd_process_free(voters->process);
    canvass_free(voters->canvass);
    certificates_free(voters->certificates);
    voter_directory_close(&voters->directory);
    buffer_free(&voters->urls);
    pthread_mutex_destroy(&voters->mutex);
    free(voters);
}

struct voter_source *voters_source(struct voters *voters)
{
    return &voters->source;
}
