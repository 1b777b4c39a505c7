/* A voter's etcd as a process: the program, its ports, its command line and its log. */
#pragma once

#include "base/log.h"
#include "net/address.h"
#include "voter/addresses.h"
#include "voter/directory.h"

struct etcd_process;

/* How one run of etcd is set up. */
struct etcd_launch {
    const struct voter_directory *directory; /* holds the certificates already */
    uint64_t generation;
    const struct voter_list *members; /* NULL if the directory has etcd's log, which names them */
    bool founds;                      /* they are all new, and not only this one */
    uint32_t failure_timeout_ms;
};

/* Finds the program, in PATH if `binary` is NULL, and checks its release and that the ports are
 * free. Starts nothing. `address` is the voter's, and `bound` is where its peer port listens. */
struct etcd_process *etcd_process_open(const char *binary, const char *address,
                                       const struct address_list *bound, struct log *log,
                                       struct error *error);
void etcd_process_free(struct etcd_process *process); /* takes NULL; stop it first */

/* Where this machine reaches its client port. */
struct voter_address etcd_process_url(const struct etcd_process *process);

bool etcd_process_check_ports(const struct etcd_process *process, struct error *error);

/* The calling thread must outlive the run. */
bool etcd_process_start(struct etcd_process *process, const struct etcd_launch *launch,
                        struct error *error);

/* Whether it was started, and has been neither stopped nor reaped. */
bool etcd_process_is_started(const struct etcd_process *process);

/* Returns true once if it has ended by itself, with what it gave as the cause. */
bool etcd_process_reap(struct etcd_process *process, struct error *cause);

/* If `is_gentle`, a leader gets a moment to hand over. Harmless if it is not started. */
void etcd_process_stop(struct etcd_process *process, bool is_gentle);
