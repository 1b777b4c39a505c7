/* A clock that moves only when a test moves it. */
#pragma once

#include "base/clock.h"

#define FAKE_CLOCK_START_UNIX_MS UINT64_C(1800000000000)

struct fake_clock {
    struct clock clock;
    _Atomic uint64_t steady_ms;
    _Atomic uint64_t unix_ms;
};

void fake_clock_init(struct fake_clock *fake);

/* Moves both times on. */
void fake_clock_advance(struct fake_clock *fake, uint64_t elapsed_ms);
