#include "etcd/etcd.h"

#include <pthread.h>
#include <signal.h>
#include <time.h>

#include "base/clock.h"
#include "base/hash.h"
#include "base/memory.h"
#include "cluster/map/map_edit.h"
#include "etcd/etcd_keys.h"

enum {
    RENEW_MS = 500,
    RENEWALS_FOR_EACH_READ = 4, /* to notice a key that someone has removed */
    SEEK_MS = 150,
    RETRY_MIN_MS = 50,
    RETRY_MAX_MS = 1000,
    FAILURES_BEFORE_WARNING = 3,
    CALL_MIN_MS = 200, /* the time limit of a call grows from about the first to the second */
    CALL_MAX_MS = 1500,
    WARNING_INTERVAL_MS = 60000,
};

/* What the node has asked of the store, and the thread has yet to do. */
struct store_requests {
    const struct map *next; /* or NULL */
    bool seeks;
    bool candidate;
    char deposes[LINK_ADDRESS_BYTES]; /* or empty */
    bool checks;
    bool resigns;
    bool stops;
};

struct etcd {
    struct map_store store;
    struct etcd_config config;
    pthread_t thread;
    bool running;

    pthread_mutex_t mutex; /* taken after the node's lock, never before */
    pthread_cond_t changed;
    struct store_requests requests;
    char leader[LINK_ADDRESS_BYTES]; /* as last read, or empty */
    struct error trouble;            /* why etcd cannot be used, or empty */

    /* The rest is the thread's. */
    struct etcd_keys keys;
    bool told_leads;
    const struct map *told; /* the map that the next swap is meant to replace */
    bool must_read;
    uint64_t renewals;
    uint64_t renew_ms; /* when these are next due, or allowed */
    uint64_t seek_ms;
    uint64_t retry_ms;
    uint64_t check_ms;
    unsigned failures;       /* of the node's own calls, in a row */
    unsigned check_failures; /* likewise of checks, which fail alone if etcd takes only reads */
    uint64_t outage_ms;      /* when the first failure of the current outage came */
    uint64_t warned[ETCD_ENDPOINTS_MAX]; /* checksums of the texts */
    size_t warned_count;
    uint64_t warn_again_ms;
};

static uint64_t now_ms(void)
{
    return clock_steady_ms(&clock_system);
}

static struct etcd *begin_request(struct map_store *store)
{
    struct etcd *etcd = CONTAINER_OF(store, struct etcd, store);

    pthread_mutex_lock(&etcd->mutex);
    return etcd;
}

static void end_request(struct etcd *etcd)
{
    pthread_cond_signal(&etcd->changed);
    pthread_mutex_unlock(&etcd->mutex);
}

static void store_swap(struct map_store *store, const struct map *next)
{
    struct etcd *etcd = begin_request(store);

    map_assign(&etcd->requests.next, next);
    end_request(etcd);
}

static void store_seek(struct map_store *store, bool candidate, const char *deposes)
{
    struct etcd *etcd = begin_request(store);

    etcd->requests.seeks = true;
    etcd->requests.candidate = candidate;
    (void)snprintf(etcd->requests.deposes, LINK_ADDRESS_BYTES, "%s",
                   deposes == NULL ? "" : deposes);
    end_request(etcd);
}

static void store_resign(struct map_store *store)
{
    struct etcd *etcd = begin_request(store);

    map_assign(&etcd->requests.next, NULL);
    etcd->requests.seeks = false;
    etcd->requests.resigns = true;
    end_request(etcd);
}

static void store_check(struct map_store *store)
{
    struct etcd *etcd = begin_request(store);

    etcd->requests.checks = true;
    end_request(etcd);
}

static bool store_is_usable(struct map_store *store, struct error *error)
{
    struct etcd *etcd = CONTAINER_OF(store, struct etcd, store);

    pthread_mutex_lock(&etcd->mutex);
    *error = etcd->trouble;
    pthread_mutex_unlock(&etcd->mutex);
    return error->text[0] == '\0';
}

static bool store_find_leader(struct map_store *store, char address[LINK_ADDRESS_BYTES])
{
    struct etcd *etcd = CONTAINER_OF(store, struct etcd, store);

    pthread_mutex_lock(&etcd->mutex);
    memcpy(address, etcd->leader, LINK_ADDRESS_BYTES);
    bool is_known = address[0] != '\0' && etcd->trouble.text[0] == '\0';
    pthread_mutex_unlock(&etcd->mutex);
    return is_known;
}

enum store_event {
    EVENT_SWAPPED,
    EVENT_LEAD,
    EVENT_FOLLOW,
};

/* Every event ends the swap under way. One that a resignation has overtaken is dropped. */
static void deliver(struct etcd *etcd, enum store_event event)
{
    const struct map_store_events *events = &etcd->store.events;

    etcd->told_leads = event != EVENT_FOLLOW;
    map_assign(&etcd->told, etcd->keys.map);
    etcd->config.lock(etcd->config.context);
    pthread_mutex_lock(&etcd->mutex);
    etcd_keys_get_manager(&etcd->keys, etcd->leader);
    bool wanted = !etcd->requests.resigns && !etcd->requests.stops;
    map_assign(&etcd->requests.next, NULL);
    pthread_mutex_unlock(&etcd->mutex);

    if (wanted && event == EVENT_SWAPPED)
        events->swapped(events->context);
    else if (wanted)
        events->elected(events->context, etcd->told, event == EVENT_LEAD);
    etcd->config.unlock(etcd->config.context);
}

static bool same_map(const struct map *a, const struct map *b)
{
    if (a == NULL || b == NULL)
        return a == b;
    return a->cluster_id == b->cluster_id && a->epoch == b->epoch && !map_differs(a, b);
}

/* Reads who leads and the map, and tells the node of any change. A leader whose lease ran out while
 * nobody took its place, or changed the map, just carries on. */
static bool look(struct etcd *etcd, const struct store_requests *requests, struct error *error)
{
    struct etcd_keys *keys = &etcd->keys;
    bool candidate = etcd->told_leads || requests->candidate;

    etcd->seek_ms = now_ms() + SEEK_MS;
    if (!etcd_keys_read(keys, error))
        return false;

    /* A key with this node's address, under another lease, is that of a process that has ended. */
    bool deposes = requests->seeks && !etcd_keys_leads(keys) &&
                   (etcd_keys_name_manager(keys, requests->deposes) ||
                    etcd_keys_name_manager(keys, etcd->config.peer_address));
    if (candidate && (keys->manager_revision == 0 || deposes) && !etcd_keys_campaign(keys, error))
        return false;
    etcd->must_read = false;
    if (!etcd_keys_leads(keys))
        deliver(etcd, EVENT_FOLLOW);
    else if (requests->next != NULL && same_map(keys->map, requests->next))
        deliver(etcd, EVENT_SWAPPED);
    else if (!etcd->told_leads || !same_map(keys->map, etcd->told))
        deliver(etcd, EVENT_LEAD);
    return true;
}

static bool renew(struct etcd *etcd, struct error *error)
{
    bool renewed = false;

    if (!etcd_keys_renew(&etcd->keys, &renewed, error))
        return false;
    etcd->renew_ms = now_ms() + RENEW_MS;
    etcd->must_read |= !renewed || ++etcd->renewals % RENEWALS_FOR_EACH_READ == 0;
    return true;
}

static bool swap(struct etcd *etcd, const struct map *next, struct error *error)
{
    bool swapped = false;
    bool answered = etcd_keys_swap(&etcd->keys, next, &swapped, error);

    etcd->must_read = !swapped;
    if (swapped)
        deliver(etcd, EVENT_SWAPPED);
    return answered;
}

static bool step(struct etcd *etcd, const struct store_requests *requests, struct error *error)
{
    if (!etcd->told_leads)
        return look(etcd, requests, error);
    if (now_ms() >= etcd->renew_ms && !renew(etcd, error))
        return false;
    if (etcd->must_read)
        return look(etcd, requests, error);
    return requests->next == NULL || swap(etcd, requests->next, error);
}

/* Endpoints may each fail in their own way, and every way is worth one line a minute. */
static bool is_worth_a_warning(struct etcd *etcd, const struct error *error)
{
    uint64_t checksum = hash_checksum(0, slice_of_string(error->text));

    if (now_ms() >= etcd->warn_again_ms) {
        etcd->warned_count = 0;
        etcd->warn_again_ms = now_ms() + WARNING_INTERVAL_MS;
    }
    for (size_t i = 0; i < etcd->warned_count; i++)
        if (etcd->warned[i] == checksum)
            return false;
    if (etcd->warned_count == COUNT_OF(etcd->warned))
        return false;
    etcd->warned[etcd->warned_count++] = checksum;
    return true;
}

static void set_trouble(struct etcd *etcd, const struct error *trouble)
{
    pthread_mutex_lock(&etcd->mutex);
    etcd->trouble = *trouble;
    pthread_mutex_unlock(&etcd->mutex);
}

static uint32_t failure_timeout_ms(const struct etcd *etcd)
{
    const struct map *map = etcd->keys.map;

    return map != NULL ? map->failure_timeout_ms : etcd->config.failure_timeout_ms;
}

/* Each failure moves on to another endpoint, and etcd may be electing a leader, so a few in a row
 * are no outage yet. Returns when to try again. */
static uint64_t note_failure(struct etcd *etcd, unsigned failures, const struct error *error)
{
    if (etcd->failures + etcd->check_failures == 1)
        etcd->outage_ms = now_ms();

    bool is_outage = failures >= FAILURES_BEFORE_WARNING &&
                     now_ms() - etcd->outage_ms >= 2 * (uint64_t)failure_timeout_ms(etcd);
    if (is_outage)
        set_trouble(etcd, error);
    if (is_outage && is_worth_a_warning(etcd, error))
        log_warning(etcd->config.log,
                    "%s; until etcd can be used, no node joins and no failure is repaired",
                    error->text);
    else
        log_info(etcd->config.log, "%s", error->text);
    return now_ms() + min_u64((uint64_t)failures * RETRY_MIN_MS, RETRY_MAX_MS);
}

static void run_check(struct etcd *etcd)
{
    struct error error;

    if (!etcd_keys_check(&etcd->keys, &error)) {
        etcd->check_ms = note_failure(etcd, ++etcd->check_failures, &error);
        return;
    }
    if (etcd->warned_count > 0)
        log_notice(etcd->config.log, "etcd answers again");
    etcd->check_failures = 0;
    etcd->warned_count = 0;
    set_trouble(etcd, &(struct error){""});
}

static void run_step(struct etcd *etcd, const struct store_requests *requests)
{
    struct error error;

    if (step(etcd, requests, &error))
        etcd->failures = 0;
    else
        etcd->retry_ms = note_failure(etcd, ++etcd->failures, &error);
}

/* These three say when there is next something to do, or UINT64_MAX. */

static uint64_t step_due_ms(const struct etcd *etcd, const struct store_requests *requests)
{
    if (etcd->told_leads)
        return max_u64(requests->next != NULL || etcd->must_read ? 0 : etcd->renew_ms,
                       etcd->retry_ms);
    if (requests->seeks && requests->deposes[0] != '\0')
        return 0; /* requests are waiting, and it is asked at most once a heartbeat */
    return requests->seeks ? max_u64(etcd->seek_ms, etcd->retry_ms) : UINT64_MAX;
}

static uint64_t check_due_ms(const struct etcd *etcd, const struct store_requests *requests)
{
    return requests->checks || etcd->check_failures > 0 ? etcd->check_ms : UINT64_MAX;
}

static uint64_t due_ms(const struct etcd *etcd)
{
    const struct store_requests *requests = &etcd->requests;

    if (requests->stops || requests->resigns)
        return 0;
    return min_u64(step_due_ms(etcd, requests), check_due_ms(etcd, requests));
}

static void wait_for_change(struct etcd *etcd, uint64_t wait_ms)
{
    struct timespec until;

    clock_gettime(CLOCK_MONOTONIC, &until);
    uint64_t nanoseconds =
        (uint64_t)until.tv_nsec + min_u64(wait_ms, WARNING_INTERVAL_MS) * 1000000;
    until.tv_sec += (time_t)(nanoseconds / 1000000000);
    until.tv_nsec = (long)(nanoseconds % 1000000000);
    pthread_cond_timedwait(&etcd->changed, &etcd->mutex, &until);
}

enum chore {
    CHORE_STOP,
    CHORE_RESIGN,
    CHORE_STEP,
    CHORE_CHECK,
};

/* Takes the requests that the next chore serves. Call it with the mutex, once something is due. */
static enum chore choose_chore(struct etcd *etcd)
{
    struct store_requests *requests = &etcd->requests;

    if (requests->stops || requests->resigns) {
        requests->seeks = requests->resigns = false;
        return requests->stops ? CHORE_STOP : CHORE_RESIGN;
    }
    if (now_ms() >= step_due_ms(etcd, requests)) {
        requests->seeks = false;
        return CHORE_STEP;
    }
    requests->checks = false;
    return CHORE_CHECK;
}

/* The caller releases `requests->next`. */
static enum chore await_work(struct etcd *etcd, struct store_requests *requests)
{
    pthread_mutex_lock(&etcd->mutex);
    for (uint64_t now = now_ms(); now < due_ms(etcd); now = now_ms())
        wait_for_change(etcd, due_ms(etcd) - now);
    *requests = etcd->requests;
    if (requests->next != NULL)
        map_retain(requests->next);

    enum chore chore = choose_chore(etcd);
    pthread_mutex_unlock(&etcd->mutex);
    return chore;
}

static void resign(struct etcd *etcd)
{
    if (etcd->told_leads && etcd->failures < FAILURES_BEFORE_WARNING)
        etcd_keys_resign(&etcd->keys);
    etcd->keys.own_lease = 0;
    etcd->told_leads = false;
}

static void *run(void *context)
{
    struct etcd *etcd = context;
    enum chore chore;

    do {
        struct store_requests requests;

        chore = await_work(etcd, &requests);
        etcd_client_set_timeout(etcd->keys.client,
                                (uint32_t)max_u64(failure_timeout_ms(etcd) / 4, CALL_MIN_MS),
                                (uint32_t)max_u64(failure_timeout_ms(etcd), CALL_MAX_MS));
        if (chore == CHORE_STEP)
            run_step(etcd, &requests);
        else if (chore == CHORE_CHECK)
            run_check(etcd);
        else
            resign(etcd);
        map_release(requests.next);
    } while (chore != CHORE_STOP);
    return NULL;
}

static bool start_thread(struct etcd *etcd, struct error *error)
{
    sigset_t all;
    sigset_t previous;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    int result = pthread_create(&etcd->thread, NULL, run, etcd);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    etcd->running = result == 0;
    return etcd->running ||
           error_set(error, "cannot start a thread for etcd: %s", strerror(result));
}

struct map_store *etcd_open(const struct etcd_config *config, struct error *error)
{
    struct etcd *etcd = memory_zeroed(1, sizeof *etcd);
    pthread_condattr_t attributes;

    etcd->store = (struct map_store){.swap = store_swap,
                                     .seek = store_seek,
                                     .resign = store_resign,
                                     .find_leader = store_find_leader,
                                     .check = store_check,
                                     .is_usable = store_is_usable};
    etcd->config = *config;
    pthread_mutex_init(&etcd->mutex, NULL);
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&etcd->changed, &attributes);
    pthread_condattr_destroy(&attributes);
    if (etcd_keys_open(&etcd->keys, config, error) && start_thread(etcd, error))
        return &etcd->store;
    etcd_free(&etcd->store);
    return NULL;
}

void etcd_stop(struct map_store *store)
{
    if (store == NULL)
        return;

    struct etcd *etcd = begin_request(store);
    etcd->requests.stops = true;
    end_request(etcd);
    if (etcd->running)
        pthread_join(etcd->thread, NULL);
    etcd->running = false;
}

void etcd_free(struct map_store *store)
{
    if (store == NULL)
        return;

    struct etcd *etcd = CONTAINER_OF(store, struct etcd, store);
    assert(!etcd->running);
    etcd_keys_close(&etcd->keys);
    map_release(etcd->requests.next);
    map_release(etcd->told);
    pthread_cond_destroy(&etcd->changed);
    pthread_mutex_destroy(&etcd->mutex);
    free(etcd);
}
