#include "base/clock.h"

#include <time.h>

static uint64_t read_us(clockid_t id)
{
    struct timespec now;

    clock_gettime(id, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

uint64_t clock_system_steady_us(void)
{
    return read_us(CLOCK_BOOTTIME);
}

static uint64_t system_steady_ms(const struct clock *clock)
{
    (void)clock;
    return clock_system_steady_us() / 1000;
}

static uint64_t system_unix_ms(const struct clock *clock)
{
    (void)clock;
    return read_us(CLOCK_REALTIME) / 1000;
}

const struct clock clock_system = {.steady_ms = system_steady_ms, .unix_ms = system_unix_ms};
