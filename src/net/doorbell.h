/* Lets any thread have a function called on an event loop's thread. Rings that come before the
 * call are merged into it. */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>
#include <stdatomic.h>

#include "base/error.h"

struct doorbell {
    struct event_base *base;       /* NULL while it is not open */
    void (*answer)(void *context); /* or NULL, only to end the loop's wait */
    void *context;
    _Atomic bool rung;
    int fd;
    struct event from_outside;
    struct event from_home;
};

bool doorbell_open(struct doorbell *doorbell, struct event_base *base,
                   void (*answer)(void *context), void *context, struct error *error);

/* Harmless on a zeroed doorbell. */
void doorbell_close(struct doorbell *doorbell);

/* `answer` is called in a later turn of the loop, so ringing from inside it starves nothing. */
void doorbell_ring(struct doorbell *doorbell);

/* Says that the calling thread runs `base` (or none), so that its own rings need no system call. */
void doorbell_set_home(const struct event_base *base);
bool doorbell_is_home(const struct doorbell *doorbell);

/* Has a timer event fire after `delay_ms`, in place of whenever it was due. */
void timer_arm(struct event *timer, uint32_t delay_ms);
