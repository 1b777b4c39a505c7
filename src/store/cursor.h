/* What the rest of the store needs to know of cursors. */
#ifndef FAWND_STORE_CURSOR_H
#define FAWND_STORE_CURSOR_H

#include "store/store.h"

/* The lowest version that some cursor over the log has yet to pass, or UINT64_MAX. */
uint64_t cursors_horizon(const struct store *store);

#endif
