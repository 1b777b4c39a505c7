#include "disk/pool.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/memory.h"

struct disk_pool {
    void (*work)(struct list *entry);
    int event_fd;
    atomic_bool signalled; /* follows `event_fd`; both change only under the mutex */

    pthread_mutex_t mutex;
    pthread_cond_t has_work;
    struct list waiting;
    struct list finished;
    size_t unfinished;
    bool closing;

    size_t thread_count;
    size_t threads_max;
    pthread_t threads[];
};

static void finish(struct disk_pool *pool, struct list *entry)
{
    list_append(&pool->finished, entry);
    pool->unfinished--;
    if (!atomic_exchange(&pool->signalled, true))
        (void)eventfd_write(pool->event_fd, 1);
}

static void *run_thread(void *argument)
{
    struct disk_pool *pool = argument;

    pthread_mutex_lock(&pool->mutex);
    while (!pool->closing) {
        struct list *entry = list_pop(&pool->waiting);
        if (entry == NULL) {
            pthread_cond_wait(&pool->has_work, &pool->mutex);
            continue;
        }
        pthread_mutex_unlock(&pool->mutex);
        pool->work(entry);
        pthread_mutex_lock(&pool->mutex);
        finish(pool, entry);
    }
    pthread_mutex_unlock(&pool->mutex);
    return NULL;
}

/* Returns 0 or an error number. */
static int start_thread(struct disk_pool *pool)
{
    pthread_t *thread = &pool->threads[pool->thread_count];
    sigset_t blocked;
    sigset_t previous;

    /* Signals are for the event loops, except those that a thread's own fault raises. */
    sigfillset(&blocked);
    sigdelset(&blocked, SIGBUS);
    sigdelset(&blocked, SIGSEGV);
    pthread_sigmask(SIG_SETMASK, &blocked, &previous);
    int failure = pthread_create(thread, NULL, run_thread, pool);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    if (failure == 0) {
        (void)pthread_setname_np(*thread, "fawnd-disk");
        pool->thread_count++;
    }
    return failure;
}

struct disk_pool *disk_pool_open(size_t threads_max, void (*work)(struct list *entry),
                                 struct error *error)
{
    struct disk_pool *pool = memory_zeroed(1, sizeof *pool + threads_max * sizeof(pthread_t));

    pool->work = work;
    pool->threads_max = threads_max;
    pthread_mutex_init(&pool->mutex, NULL);
    pthread_cond_init(&pool->has_work, NULL);
    list_init(&pool->waiting);
    list_init(&pool->finished);
    pool->event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

    int failure = pool->event_fd < 0 ? errno : start_thread(pool);
    if (failure != 0) {
        error_set(error, "cannot start a disk thread: %s", strerror(failure));
        disk_pool_close(pool);
        return NULL;
    }
    return pool;
}

void disk_pool_close(struct disk_pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    assert(pool->unfinished == 0);
    pool->closing = true;
    pthread_cond_broadcast(&pool->has_work);
    pthread_mutex_unlock(&pool->mutex);
    for (size_t i = 0; i < pool->thread_count; i++)
        pthread_join(pool->threads[i], NULL);
    if (pool->event_fd >= 0)
        close(pool->event_fd);
    pthread_cond_destroy(&pool->has_work);
    pthread_mutex_destroy(&pool->mutex);
    free(pool);
}

int disk_pool_event_fd(const struct disk_pool *pool)
{
    return pool->event_fd;
}

void disk_pool_submit(struct disk_pool *pool, struct list *entry)
{
    pthread_mutex_lock(&pool->mutex);
    list_append(&pool->waiting, entry);
    size_t unfinished = ++pool->unfinished;
    pthread_mutex_unlock(&pool->mutex);
    pthread_cond_signal(&pool->has_work);

    /* If no more can start, the threads that there are will get to it. */
    if (pool->thread_count < min_size(unfinished, pool->threads_max))
        (void)start_thread(pool);
}

void disk_pool_collect(struct disk_pool *pool, struct list *finished)
{
    eventfd_t count;

    if (!atomic_load(&pool->signalled))
        return;
    pthread_mutex_lock(&pool->mutex);
    (void)eventfd_read(pool->event_fd, &count);
    atomic_store(&pool->signalled, false);
    list_append_all(finished, &pool->finished);
    pthread_mutex_unlock(&pool->mutex);
}
