/* How much more a chain can take. Every member stores every record, so that is the room on its
 * fullest member, which the acknowledgements bring to the head. */
#pragma once

#include "chain/state.h"

/* This node's room for its members, and for the copies that it makes as a joiner. */
struct headroom headroom_own(const struct site *site);
struct headroom headroom_for_copies(const struct site *site);

/* That of the fullest among this replica and the members after it. */
struct headroom headroom_of(const struct replica *replica);
