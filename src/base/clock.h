/* Time, behind an interface so that tests can move it. Both calls are safe from any thread. */
#pragma once

#include "base/util.h"

struct clock {
    /* Never goes back, and counts time spent suspended. For leases and timeouts. */
    uint64_t (*steady_ms)(const struct clock *clock);
    /* The time of day. A machine's may be stepped either way, so items expire by a clock of their
     * own (cluster/expiry_clock.h). */
    uint64_t (*unix_ms)(const struct clock *clock);
};

extern const struct clock clock_system;

/* Its steady time, more finely. */
uint64_t clock_system_steady_us(void);

/* Names the boot from which its steady time counts, or is 0 if that cannot be read. */
uint64_t clock_system_boot_id(void);

static inline uint64_t clock_steady_ms(const struct clock *clock)
{
    return clock->steady_ms(clock);
}

static inline uint64_t clock_unix_ms(const struct clock *clock)
{
    return clock->unix_ms(clock);
}

static inline uint32_t clock_unix_seconds(const struct clock *clock)
{
    return (uint32_t)(clock_unix_ms(clock) / 1000);
}
