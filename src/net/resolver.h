/* Looks a name up on a thread of its own, since a name server can take many seconds.
 *
 * The answer comes through a socket, so the asker shares no memory with that thread, and gives up
 * by closing the socket. */
#ifndef FAWND_NET_RESOLVER_H
#define FAWND_NET_RESOLVER_H

#include "net/address.h"

enum {
    RESOLVER_THREADS_MAX = 64 /* in the process; past that, a lookup fails at once */
};

/* Returns a socket that becomes readable when the answer is in, or -1. The caller closes it. */
int resolver_start(const struct endpoint *endpoint, struct error *error);

/* Reads the answer from a socket that has become readable. */
bool resolver_finish(int fd, struct address_list *list, struct error *error);

#endif
