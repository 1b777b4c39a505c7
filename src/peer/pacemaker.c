#include "peer/pacemaker.h"

#include <sys/socket.h>
#include <time.h>

#include "base/clock.h"
#include "base/link.h"

enum {
    CHECK_PERIOD_MS = LINK_REPEAT_MS / 3,
    MILLISECOND_NS = 1000 * 1000,
    SECOND_NS = 1000 * MILLISECOND_NS,
};

void pacemaker_init(struct pacemaker *pacemaker)
{
    pthread_condattr_t attributes;

    *pacemaker = (struct pacemaker){.state = PACEMAKER_UNSTARTED};
    pthread_mutex_init(&pacemaker->mutex, NULL);
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&pacemaker->stop_signal, &attributes);
    pthread_condattr_destroy(&attributes);
    list_init(&pacemaker->pulses);
}

void pacemaker_destroy(struct pacemaker *pacemaker)
{
    assert(list_is_empty(&pacemaker->pulses));
    if (pacemaker->state == PACEMAKER_RUNNING) {
        pthread_mutex_lock(&pacemaker->mutex);
        pacemaker->state = PACEMAKER_STOPPING;
        pthread_cond_signal(&pacemaker->stop_signal);
        pthread_mutex_unlock(&pacemaker->mutex);
        pthread_join(pacemaker->thread, NULL);
    }
    pthread_cond_destroy(&pacemaker->stop_signal);
    pthread_mutex_destroy(&pacemaker->mutex);
}

static void repeat_if_due(struct pulse *pulse, uint64_t now_ms)
{
    struct slice frame = buffer_slice(&pulse->frame);

    if (now_ms < pulse->due_ms || now_ms > pulse->until_ms || pulse->has_partial_send ||
        !stream_has_room(pulse->stream, frame.length))
        return;
    pulse->due_ms = now_ms + LINK_REPEAT_MS;
    /* Nothing can follow half a frame. The owner finds the link broken, and dials again. */
    if (stream_write(pulse->stream, frame).bytes < frame.length)
        (void)shutdown(pulse->stream->fd, SHUT_RDWR);
}

static void wait_for_next_check(struct pacemaker *pacemaker)
{
    struct timespec until;

    clock_gettime(CLOCK_MONOTONIC, &until);
    until.tv_nsec += (long)CHECK_PERIOD_MS * MILLISECOND_NS;
    until.tv_sec += until.tv_nsec / SECOND_NS;
    until.tv_nsec %= SECOND_NS;
    (void)pthread_cond_timedwait(&pacemaker->stop_signal, &pacemaker->mutex, &until);
}

static void *run(void *context)
{
    struct pacemaker *pacemaker = context;

    pthread_mutex_lock(&pacemaker->mutex);
    while (pacemaker->state == PACEMAKER_RUNNING) {
        uint64_t now_ms = clock_steady_ms(&clock_system);

        LIST_EACH(at, &pacemaker->pulses)
            repeat_if_due(CONTAINER_OF(at, struct pulse, entry), now_ms);
        wait_for_next_check(pacemaker);
    }
    pthread_mutex_unlock(&pacemaker->mutex);
    return NULL;
}

void pulse_set(struct pulse *pulse, struct pacemaker *pacemaker, struct stream *stream,
               struct slice frame, uint32_t for_ms)
{
    uint64_t now_ms = clock_steady_ms(&clock_system);

    pthread_mutex_lock(&pacemaker->mutex);
    /* If the thread cannot be started, the next heartbeat tries again. */
    if (pacemaker->state == PACEMAKER_UNSTARTED &&
        pthread_create(&pacemaker->thread, NULL, run, pacemaker) == 0)
        pacemaker->state = PACEMAKER_RUNNING;
    if (pulse->pacemaker == NULL) {
        pulse->pacemaker = pacemaker;
        pulse->stream = stream;
        list_append(&pacemaker->pulses, &pulse->entry);
    }
    buffer_clear(&pulse->frame);
    buffer_append(&pulse->frame, frame);
    pulse->due_ms = now_ms + LINK_REPEAT_MS;
    pulse->until_ms = now_ms + for_ms;
    pthread_mutex_unlock(&pacemaker->mutex);
}

void pulse_stop(struct pulse *pulse)
{
    if (pulse->pacemaker == NULL)
        return;
    pulse_lock(pulse);
    list_remove(&pulse->entry);
    pulse_unlock(pulse);
    buffer_free(&pulse->frame);
    *pulse = (struct pulse){0};
}

void pulse_lock(struct pulse *pulse)
{
    if (pulse->pacemaker != NULL)
        pthread_mutex_lock(&pulse->pacemaker->mutex);
}

void pulse_unlock(struct pulse *pulse)
{
    if (pulse->pacemaker != NULL)
        pthread_mutex_unlock(&pulse->pacemaker->mutex);
}
