/* True time, and what is due to happen in it. */
#pragma once

#include "base/list.h"
#include "history.h"

struct timeline {
    uint64_t now_us;
    struct list timers; /* soonest first */
};

struct timer {
    struct timeline *timeline;
    void (*fire)(void *context);
    void *context;
    uint64_t due_us;
    struct list entry;
};

void timeline_init(struct timeline *timeline);

/* When the next timer is due, or NEVER_US. */
uint64_t timeline_next_us(const struct timeline *timeline);

/* Moves time on to the next timer, and fires it. */
void timeline_fire_next(struct timeline *timeline);

void timer_init(struct timer *timer, struct timeline *timeline, void (*fire)(void *context),
                void *context);
void timer_set(struct timer *timer, uint64_t delay_us);

/* Sets it, unless it is already due sooner. */
void timer_hasten(struct timer *timer, uint64_t delay_us);

void timer_cancel(struct timer *timer);
bool timer_is_set(const struct timer *timer);
