#include "fake_clock.h"

enum { START_STEADY_MS = 1000000 };

static uint64_t read_steady_ms(const struct clock *clock)
{
    return ((const struct fake_clock *)clock)->steady_ms;
}

static uint64_t read_unix_ms(const struct clock *clock)
{
    return ((const struct fake_clock *)clock)->unix_ms;
}

void fake_clock_init(struct fake_clock *fake)
{
    fake->clock = (struct clock){.steady_ms = read_steady_ms, .unix_ms = read_unix_ms};
    fake->steady_ms = START_STEADY_MS;
    fake->unix_ms = FAKE_CLOCK_START_UNIX_MS;
}

void fake_clock_advance(struct fake_clock *fake, uint64_t elapsed_ms)
{
    fake->steady_ms += elapsed_ms;
    fake->unix_ms += elapsed_ms;
}
