#include "timeline.h"

static struct timer *timer_of(struct list *entry)
{
    return CONTAINER_OF(entry, struct timer, entry);
}

void timeline_init(struct timeline *timeline)
{
    timeline->now_us = 0;
    list_init(&timeline->timers);
}

uint64_t timeline_next_us(const struct timeline *timeline)
{
    return list_is_empty(&timeline->timers) ? NEVER_US : timer_of(timeline->timers.next)->due_us;
}

void timeline_fire_next(struct timeline *timeline)
{
    struct timer *timer = timer_of(list_pop(&timeline->timers));

    timeline->now_us = timer->due_us;
    timer->fire(timer->context);
}

void timer_init(struct timer *timer, struct timeline *timeline, void (*fire)(void *context),
                void *context)
{
    *timer = (struct timer){.timeline = timeline, .fire = fire, .context = context};
    list_init(&timer->entry);
}

void timer_set(struct timer *timer, uint64_t delay_us)
{
    struct list *timers = &timer->timeline->timers;

    timer_cancel(timer);
    timer->due_us = timer->timeline->now_us + delay_us;

    struct list *later = timers->next;
    while (later != timers && timer_of(later)->due_us <= timer->due_us)
        later = later->next;
    list_append(later, &timer->entry);
}

void timer_hasten(struct timer *timer, uint64_t delay_us)
{
    if (!timer_is_set(timer) || timer->timeline->now_us + delay_us < timer->due_us)
        timer_set(timer, delay_us);
}

void timer_cancel(struct timer *timer)
{
    list_remove(&timer->entry);
}

bool timer_is_set(const struct timer *timer)
{
    return !list_is_empty(&timer->entry);
}
