/* A client gives a date by the wall clock, and a deadline is by the expiry clock. */
#pragma once

#include "cluster/expiry_clock.h"
#include "item/item.h"

/* The TTL that means the same moment as a client's date. */
int64_t dates_convert_one(const struct expiry_clock *clock, int64_t date);

/* Converts each of the request's TTLs that is a date. */
static inline void dates_convert(const struct expiry_clock *clock, struct request *request)
{
    if (request->ttl > ITEM_RELATIVE_TTL_MAX_SECONDS)
        request->ttl = dates_convert_one(clock, request->ttl);
    if (request->vivify_ttl > ITEM_RELATIVE_TTL_MAX_SECONDS)
        request->vivify_ttl = dates_convert_one(clock, request->vivify_ttl);
    if (request->recache_ttl > ITEM_RELATIVE_TTL_MAX_SECONDS)
        request->recache_ttl = dates_convert_one(clock, request->recache_ttl);
}

/* Turns the delay of a flush into a date, if the clock can tell which, so that every range flushes
 * at the same second. */
int64_t dates_fix_flush(const struct expiry_clock *clock, int64_t ttl);
