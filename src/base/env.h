/* Everything outside the process that the core touches. A server fills it with the real things,
 * and the simulator with fakes. */
#pragma once

#include "base/clock.h"
#include "base/disk.h"
#include "base/link.h"
#include "base/log.h"
#include "base/random.h"

struct env {
    const struct clock *clock;
    struct log *log;
    struct disk *disk;       /* NULL without a data directory */
    struct network *network; /* NULL without --peer-listen */
    struct random random;
};
