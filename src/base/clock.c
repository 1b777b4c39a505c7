#include "base/clock.h"

#include <stdio.h>
#include <time.h>

#include "base/hash.h"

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

uint64_t clock_system_boot_id(void)
{
    FILE *file = fopen("/proc/sys/kernel/random/boot_id", "re");
    char text[64];

    if (file == NULL)
        return 0;
    size_t length = fread(text, 1, sizeof text, file);
    (void)fclose(file);
    return length == 0 ? 0 : hash_checksum(0, (struct slice){text, length});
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
