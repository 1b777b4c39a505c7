/* The addresses of voters: the value of --voters, and where each one's etcd listens. */
#pragma once

#include "cluster/protocol/voters.h"

/* How far after a voter's peer port each of etcd's ports is. */
enum etcd_port {
    ETCD_CLIENT_PORT = 1,
    ETCD_RAFT_PORT = 2,
};

struct voter_address {
    char text[LINK_ADDRESS_BYTES + sizeof "https://"];
};

/* Reads the value of --voters. The error does not name the option. */
bool voter_list_parse(const char *text, struct voter_list *list, struct error *error);

/* A peer address in the form that lists have: the host in lower case, and numbers written in the
 * usual way. What is no address stays as it is. */
struct voter_address voter_canonical(const char *address);

/* The URL of one of etcd's ports, from a peer address. */
struct voter_address voter_url(const char *address, enum etcd_port port);

/* The reverse of voter_url() for ETCD_RAFT_PORT. */
bool voter_address_of_url(const char *url, struct voter_address *address);
