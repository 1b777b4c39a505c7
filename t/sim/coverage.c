#include "coverage.h"

#include <inttypes.h>
#include <stdio.h>

void coverage_add_run(struct coverage *coverage, const uint64_t hits[HIT_COUNT])
{
    for (size_t i = 0; i < HIT_COUNT; i++) {
        coverage->hits[i] += hits[i];
        coverage->runs[i] += hits[i] > 0;
    }
}

void coverage_print(const struct coverage *coverage)
{
#define AS_TEXT(name, text) text,
    static const char *const texts[] = {HITS(AS_TEXT)};
#undef AS_TEXT

    printf("%12s %8s\n", "times", "seeds");
    for (size_t i = 0; i < HIT_COUNT; i++)
        printf("%12" PRIu64 " %8" PRIu64 "  %s\n", (uint64_t)coverage->hits[i],
               (uint64_t)coverage->runs[i], texts[i]);
}
