/* This node's place among the voters: keeps its etcd running, and carries out what decide.h says.
 * It is for one thread, which must last until seat_leave(). Calls block, for seconds at most. */
#pragma once

#include "etcd/etcd.h"
#include "voter/certificates.h"
#include "voter/decide.h"
#include "voter/etcd_process.h"

/* All of these outlive the seat. */
struct seat_config {
    const struct voter_list *list;
    const char *address; /* one of the list's */
    const struct voter_directory *directory;
    struct certificates *certificates;
    struct etcd_process *process;
    struct etcd_access access; /* to any voter's etcd; the URLs are left out */
    struct log *log;
};

struct seat;

struct seat *seat_open(const struct seat_config *config, struct error *error);
void seat_free(struct seat *seat); /* takes NULL */

/* Starts etcd again if it has ended, and finds out whether it votes. */
void seat_check(struct seat *seat, uint32_t failure_timeout_ms);

/* Takes the next step, given what the voters have just reported. */
void seat_act(struct seat *seat, const struct voter_peers *peers);

/* Stops etcd. */
void seat_leave(struct seat *seat);

const struct voter_report *seat_report(const struct seat *seat);
