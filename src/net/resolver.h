/* Looks a name up on a thread of its own, since a name server can take many seconds.
 *
 * The answer comes through a socket, so the asker shares no memory with that thread, and gives up
 * by closing the socket. */
#pragma once

#include "net/address.h"

enum {
    RESOLVER_THREADS_MAX = 64,  /* in the process; past that, a lookup fails at once */
    RESOLVER_DEMOTED_MAX = 256, /* past that, the oldest demotion is forgotten */
};

/* Returns a socket that becomes readable when the answer is in, or -1. The caller closes it. */
int resolver_start(const struct endpoint *endpoint, struct error *error);

/* Reads the answer from a socket that has become readable. Addresses that have been demoted come
 * last, in the order of their demotion. */
bool resolver_finish(int fd, struct address_list *list, struct error *error);

/* A connection to this address of a name was silent, or reached the wrong process. Puts it behind
 * the name's other addresses, so that a caller who dials again gets to each in turn, and stays with
 * one that works. From any thread. */
void resolver_demote(const union address *address);
