/* The requests of one connection: from its input through the parser to its session, or to whoever
 * answers a barrier, and the replies into its output. */
#pragma once

#include "server/client/connection.h"

void dispatch_open(struct connection *connection, const struct parser_settings *settings);

/* Abandons whatever is open. */
void dispatch_close(struct connection *connection);

/* Runs requests until the input is used up, something must be waited for, or -R ends the turn. */
void dispatch_run(struct connection *connection);

/* Whether dispatch_run() would get anywhere. */
bool dispatch_can_run(const struct connection *connection);

/* Call after sending: lets held replies flow again, and ends a task that nobody is waiting for. */
void dispatch_after_send(struct connection *connection);

/* Once in each turn: gives the first of the worker's throttled connections another go. */
void dispatch_resume_throttled(struct worker *worker);

/* Whether `watch` has taken the connection over. */
bool dispatch_is_watching(const struct connection *connection);

/* Whether no further input will ever be run. */
bool dispatch_ignores_input(const struct connection *connection);

/* Whether every request that will ever run has been answered. */
bool dispatch_is_over(const struct connection *connection);
