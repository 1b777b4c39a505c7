#include "server/counters.h"

void counters_add_to(const struct counters *counters, struct counter_totals *totals)
{
    for (size_t i = 0; i < COUNTER_COUNT; i++)
        totals->values[i] += counter_read(&counters->values[i]);
    for (enum request_count i = 0; i < REQUEST_COUNT_KINDS; i++)
        totals->requests[i] += request_counts_get(&counters->requests, i);
}
