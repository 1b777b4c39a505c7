#include "front/dates.h"

/* Not while it is only a guess, nor so near 1970 that its dates would be taken for durations. */
static bool can_give_dates(const struct expiry_clock *clock)
{
    return expiry_clock_is_trusted(clock) &&
           clock_unix_seconds(&clock->clock) > ITEM_RELATIVE_TTL_MAX_SECONDS;
}

int64_t dates_convert_one(const struct expiry_clock *clock, int64_t date)
{
    int64_t left = date - (int64_t)(expiry_clock_wall_ms(clock) / 1000);

    if (left <= 0)
        return -1;
    if (left <= ITEM_RELATIVE_TTL_MAX_SECONDS && !can_give_dates(clock))
        return left;
    return (int64_t)min_u64((uint64_t)date, UINT32_MAX) + expiry_clock_lead_seconds(clock);
}

int64_t dates_fix_flush(const struct expiry_clock *clock, int64_t ttl)
{
    if (!can_give_dates(clock))
        return ttl;

    uint32_t now = clock_unix_seconds(&clock->clock);
    uint32_t at = item_deadline(ttl, now);
    return at > now ? at : 0;
}
