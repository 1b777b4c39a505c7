#include "server/client/worker.h"

#include "base/memory.h"
#include "server/client/connection.h"
#include "server/client/dispatch.h"
#include "server/client/pressure.h"
#include "server/client/read_ahead.h"

enum {
    FRONT_ROUNDS_MAX = 4 /* in one turn, before the sockets are looked at again */
};

/* A client's socket, or else a link. */
struct arrival {
    struct link *link;
    int fd;
    const struct listener *listener;
    union address remote;
};

static void wake(void *context)
{
    struct worker *worker = context;

    if (doorbell_is_home(&worker->doorbell))
        worker->turn_wanted = true;
    else
        doorbell_ring(&worker->doorbell);
}

static void take_arrivals(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    struct buffer arrivals = worker->arrivals;
    worker->arrivals = (struct buffer){0};
    pthread_mutex_unlock(&worker->lock);

    for (struct slice rest = buffer_slice(&arrivals); rest.length > 0;) {
        struct arrival arrival;

        memcpy(&arrival, slice_take(&rest, sizeof arrival).bytes, sizeof arrival);
        if (arrival.link == NULL) {
            connection_open(worker, arrival.fd, arrival.listener, &arrival.remote);
        } else {
            transport_adopt(worker->transport, arrival.link);
            front_accept(worker->front, arrival.link);
        }
    }
    buffer_free(&arrivals);
}

static void on_doorbell(void *context)
{
    struct worker *worker = context;

    atomic_store(&worker->is_poked, false);
    take_arrivals(worker);
    if (worker->stopping || !atomic_load(&worker->stop_wanted))
        return;
    worker->stopping = true;
    LIST_EACH(entry, &worker->connections)
        connection_end_input(CONTAINER_OF(entry, struct connection, entry));
    worker->sweep_armed = false; /* so that the connections get a whole period */
}

static void drop_connections(struct worker *worker)
{
    LIST_EACH(entry, &worker->connections)
        connection_drop(CONTAINER_OF(entry, struct connection, entry), WATCH_CLOSE_NORMAL);
}

static void on_sweep(evutil_socket_t fd, short what, void *context)
{
    struct worker *worker = context;

    (void)fd;
    (void)what;
    if (worker->stopping)
        drop_connections(worker);
    else
        pressure_sweep(worker);
    worker->sweep_armed = false;
}

static void schedule_sweep(struct worker *worker)
{
    if (worker->sweep_armed || !(worker->stopping || pressure_needs_sweep(worker)))
        return;
    worker->sweep_armed = true;
    timer_arm(&worker->sweep_timer, WORKER_SWEEP_MS);
}

static void on_read_ahead_timer(evutil_socket_t fd, short what, void *context)
{
    struct worker *worker = context;

    (void)fd;
    (void)what;
    read_ahead_check(worker);
    worker->read_ahead_armed = false;
}

static void schedule_read_ahead(struct worker *worker)
{
    read_ahead_charge_budget(worker);
    if (worker->read_ahead_armed || list_is_empty(&worker->blocked))
        return;
    worker->read_ahead_armed = true;
    timer_arm(&worker->read_ahead_timer, READ_AHEAD_CHECK_MS);
}

static void on_front_timer(evutil_socket_t fd, short what, void *context)
{
    struct worker *worker = context;

    (void)fd;
    (void)what;
    worker->front_due_ms = 0;
}

/* A timer that fires too early costs one idle turn, which is cheaper than moving it every turn. */
static void schedule_front(struct worker *worker, uint32_t wait_ms)
{
    if (wait_ms == FRONT_IDLE)
        return;
    uint64_t due_ms = worker_now_ms(worker) + wait_ms;
    if (worker->front_due_ms != 0 && worker->front_due_ms <= due_ms)
        return;
    worker->front_due_ms = due_ms;
    timer_arm(&worker->front_timer, wait_ms);
}

static void run_front(struct worker *worker)
{
    uint32_t wait_ms;
    unsigned rounds = 0;

    do {
        worker->turn_wanted = false;
        admin_turn(worker->admin);
        wait_ms = front_turn(worker->front);
    } while (worker->turn_wanted && ++rounds < FRONT_ROUNDS_MAX);
    if (wait_ms == 0)
        worker->turn_wanted = true;
    else
        schedule_front(worker, wait_ms);
}

static void end_connections_turn(struct worker *worker)
{
    struct list *entry;

    while ((entry = list_pop(&worker->touched)) != NULL)
        connection_end_turn(CONTAINER_OF(entry, struct connection, touched_entry));
}

void worker_turn(struct worker *worker)
{
    bool busy = worker->turn_wanted || !list_is_empty(&worker->runnable) ||
                !list_is_empty(&worker->throttled);
    struct list *entry;

    worker->turn++;
    worker->now_us = 0;
    worker->turn_large_bytes = 0;
    event_base_loop(worker->base, EVLOOP_ONCE | (busy ? EVLOOP_NONBLOCK : 0));
    while ((entry = list_pop(&worker->runnable)) != NULL)
        connection_run(CONTAINER_OF(entry, struct connection, runnable_entry));
    dispatch_resume_throttled(worker);
    run_front(worker);
    transport_flush(worker->transport);
    end_connections_turn(worker);
    if (worker->latency != NULL && worker->latency->cohort_count > 0)
        latency_flush(worker->latency, clock_system_steady_us());
    schedule_sweep(worker);
    schedule_read_ahead(worker);
    if (worker->stopping && list_is_empty(&worker->connections))
        atomic_store(&worker->finished, true);
}

void *worker_run(void *context)
{
    struct worker *worker = context;

    doorbell_set_home(worker->base);
    while (!atomic_load(&worker->finished))
        worker_turn(worker);
    return NULL;
}

static void post(struct worker *worker, const struct arrival *arrival)
{
    pthread_mutex_lock(&worker->lock);
    buffer_append(&worker->arrivals, (struct slice){(const char *)arrival, sizeof *arrival});
    pthread_mutex_unlock(&worker->lock);
    doorbell_ring(&worker->doorbell);
}

void worker_add_client(struct worker *worker, int fd, const struct listener *listener,
                       const union address *remote)
{
    post(worker, &(struct arrival){.fd = fd, .listener = listener, .remote = *remote});
}

void worker_add_link(struct worker *worker, struct link *link)
{
    post(worker, &(struct arrival){.link = link});
}

void worker_stop(struct worker *worker)
{
    atomic_store(&worker->stop_wanted, true);
    doorbell_ring(&worker->doorbell);
}

bool worker_poke(struct worker *worker)
{
    bool was_poked = atomic_exchange(&worker->is_poked, true);

    doorbell_ring(&worker->doorbell);
    return !was_poked;
}

void worker_list_sockets(struct worker *worker, struct buffer *sockets)
{
    uint64_t now_ms = clock_steady_ms(&clock_system);

    pthread_mutex_lock(&worker->lock);
    LIST_EACH(entry, &worker->connections) {
        struct admin_socket socket;

        if (connection_describe(CONTAINER_OF(entry, struct connection, entry), now_ms, &socket))
            buffer_append(sockets, (struct slice){(const char *)&socket, sizeof socket});
    }
    pthread_mutex_unlock(&worker->lock);
}

struct worker *worker_open(struct service *service, struct event_base *base, struct error *error)
{
    struct worker *worker = memory_aligned(sizeof *worker);
    size_t budget_bytes = pressure_budget_bytes(service->config) / service->config->threads;

    pressure_limit_kept_memory(service->config);
    worker->service = service;
    worker->base = base;
    worker->transport = transport_open(base, service->secret, &(struct transport_hooks){0}, error);
    if (worker->transport == NULL ||
        !doorbell_open(&worker->doorbell, base, on_doorbell, worker, error)) {
        transport_free(worker->transport);
        free(worker);
        return NULL;
    }
    list_init(&worker->runnable);
    list_init(&worker->touched);
    list_init(&worker->holders);
    list_init(&worker->blocked);
    list_init(&worker->throttled);
    list_init(&worker->connections);
    pthread_mutex_init(&worker->lock, NULL);
    evtimer_assign(&worker->front_timer, base, on_front_timer, worker);
    evtimer_assign(&worker->sweep_timer, base, on_sweep, worker);
    evtimer_assign(&worker->read_ahead_timer, base, on_read_ahead_timer, worker);
    worker->pool.max_bytes = budget_bytes / 4;
    worker->scratch = memory_resize(NULL, WORKER_CARRY_BYTES + WORKER_READ_BYTES, 1);
    worker->turn_wanted = true;

    struct env env = service_env(service, worker->transport);
    struct front_config front_config = {
        .node = service->node,
        .request_timeout_ms = service->config->request_timeout_ms,
        .wake = wake,
        .context = worker,
        .budget_bytes = budget_bytes,
    };
    worker->front = front_open(&front_config, &env);
    worker->budget = front_budget(worker->front);
    worker->admin = admin_add_worker(service->admin, worker->front, wake, worker);
    worker->latency = service->config->http_listen != NULL ? &worker->admin->latency : NULL;
    return worker;
}

void worker_free(struct worker *worker)
{
    take_arrivals(worker);
    drop_connections(worker);
    end_connections_turn(worker);
    front_free(worker->front);
    transport_free(worker->transport);
    doorbell_close(&worker->doorbell);
    event_del(&worker->front_timer);
    event_del(&worker->sweep_timer);
    event_del(&worker->read_ahead_timer);
    pthread_mutex_destroy(&worker->lock);
    buffer_pool_destroy(&worker->pool);
    free(worker->scratch);
    free(worker);
}
