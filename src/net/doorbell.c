#include "net/doorbell.h"

#include <errno.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

static _Thread_local const struct event_base *home_base;

static void on_ring(evutil_socket_t fd, short what, void *context)
{
    struct doorbell *doorbell = context;
    eventfd_t count;

    if (what & EV_READ)
        (void)eventfd_read(fd, &count);
    /* An exchange, so that what a merged ring announced is visible to `answer`. */
    (void)atomic_exchange(&doorbell->rung, false);
    if (doorbell->answer != NULL)
        doorbell->answer(doorbell->context);
}

bool doorbell_open(struct doorbell *doorbell, struct event_base *base,
                   void (*answer)(void *context), void *context, struct error *error)
{
    int fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);

    if (fd < 0)
        return error_set(error, "cannot create an event descriptor: %s", strerror(errno));
    *doorbell = (struct doorbell){.base = base, .answer = answer, .context = context, .fd = fd};
    event_assign(&doorbell->from_outside, base, fd, EV_READ | EV_PERSIST, on_ring, doorbell);
    evtimer_assign(&doorbell->from_home, base, on_ring, doorbell);
    event_add(&doorbell->from_outside, NULL);
    return true;
}

void doorbell_close(struct doorbell *doorbell)
{
    if (doorbell->base == NULL)
        return;
    event_del(&doorbell->from_outside);
    event_del(&doorbell->from_home);
    close(doorbell->fd);
    doorbell->base = NULL;
}

void doorbell_ring(struct doorbell *doorbell)
{
    if (atomic_exchange(&doorbell->rung, true))
        return;
    if (doorbell_is_home(doorbell))
        timer_arm(&doorbell->from_home, 0);
    else
        (void)eventfd_write(doorbell->fd, 1);
}

void doorbell_set_home(const struct event_base *base)
{
    home_base = base;
}

bool doorbell_is_home(const struct doorbell *doorbell)
{
    return doorbell->base == home_base;
}

void timer_arm(struct event *timer, uint32_t delay_ms)
{
    struct timeval delay = {(time_t)(delay_ms / 1000), (suseconds_t)(delay_ms % 1000 * 1000)};

    evtimer_add(timer, &delay);
}
