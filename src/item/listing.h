/* The answer to COMMAND_LIST: a page of entries in the reply's value.
 *
 * A walk starts with `first_hash` 0. The page covers the hashes up to the reply's `last_hash`: go
 * on from the next one, until it is UINT64_MAX. A page may be empty. A key that exists throughout
 * the walk is listed exactly once, and no key twice. */
#pragma once

#include "base/codec.h"

struct listing_entry {
    struct slice key;
    uint64_t cas;
    uint32_t flags;
    uint32_t deadline;
    uint32_t written_at; /* Unix time, roughly */
    uint32_t value_bytes;
    uint8_t marks; /* enum item_mark */
};

void listing_encode(struct buffer *page, const struct listing_entry *entry);

/* Returns false at the end of the page. */
bool listing_next(struct decoder *page, struct listing_entry *entry);
