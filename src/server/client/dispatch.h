/* The requests of one connection: from its input through the parser to its session, or to whoever
 * answers a barrier, and the replies into its output. */
#ifndef FAWND_SERVER_CLIENT_DISPATCH_H
#define FAWND_SERVER_CLIENT_DISPATCH_H

#include "server/client/connection.h"

void dialogue_open(struct connection *connection, const struct parser_settings *settings);

/* Abandons whatever is open. */
void dialogue_close(struct connection *connection);

/* Runs requests until the input is used up, something must be waited for, or -R ends the turn. */
void dialogue_run(struct connection *connection);

/* Whether dialogue_run() would get anywhere. */
bool dialogue_can_run(const struct connection *connection);

/* Call after sending: lets held replies flow again, and ends a task that nobody is waiting for. */
void dialogue_settle(struct connection *connection);

/* Once in each turn: gives the first of the worker's throttled connections another go. */
void dialogue_resume_throttled(struct worker *worker);

/* Whether `watch` has taken the connection over. */
bool dialogue_is_watching(const struct connection *connection);

/* Whether no further input will ever be run. */
bool dialogue_is_deaf(const struct connection *connection);

/* Whether every request that will ever run has been answered. */
bool dialogue_is_over(const struct connection *connection);

#endif
