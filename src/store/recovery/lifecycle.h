/* Takes a store through its phases (log/state.h), from its creation until it is freed. */
#pragma once

#include "store/log/state.h"

/* Adds a store to the volume. It is not readable, and its index has yet to be initialised. */
struct store *store_new(struct volume *volume, struct span span);

/* Makes the store unreadable and gives it a new id, so that a start cannot take segments of its old
 * log for a part of the new. That is durable once those are closed and the manifest is saved. */
void store_reshape(struct store *store);

/* Moves the store on to a readable phase if nothing stands in the way. Returns whether it did. */
bool store_try_ready(struct store *store);

/* Removes the store from the volume, and leaves its files. It has no cursor and no loader. */
void store_free(struct store *store);
