/* A client: a session on some front, whose requests and replies go into the history. */
#pragma once

#include "front/session.h"
#include "process.h"

enum { CLIENT_OPEN_MAX = 64 };

struct open_request {
    size_t position; /* in the history */
    size_t gate;     /* it may not start until the request at this position is answered */
};

struct client {
    struct sim *sim;
    struct worker *worker; /* NULL while it has no session */
    struct session session;
    uint32_t session_number;
    bool active;
    bool is_drawing; /* its session's requests come from the workload */
    bool is_reading;
    size_t large_bytes; /* of a value that it waits to be let send, or 0 */
    unsigned hurried_rounds;
    struct timer timer;
    struct process *spied;
    uint64_t spies_until_us;

    struct open_request open[CLIENT_OPEN_MAX]; /* a ring */
    size_t first_open;
    size_t open_count;
    uint8_t run_command; /* of the last request, but for echoes */
    size_t run_gate;

    struct buffer last_value; /* of the last reply to a request without a key */
};

void client_init(struct client *client, struct sim *sim);
void client_free(struct client *client);

/* Between these two it asks what the workload draws, of whichever front it likes. */
void client_start(struct client *client);
void client_stop(struct client *client);

/* For a client that is not started. It abandons any session that it had. */
void client_connect(struct client *client, struct worker *worker);

/* Each operation has its key, value and request filled in. */
void client_submit(struct client *client, struct operation *operations, size_t count);

/* Has every client ask in quick succession for a while, because something is about to happen. */
void clients_hurry(struct sim *sim);

/* Has one more client read hot keys from a process that is being cut off, for as long as it might
 * serve them stale. Each read has a new session, so that none waits behind another. */
void clients_spy(struct process *process);

bool clients_are_idle(struct sim *sim);

/* These tell the clients of a process that it is ending, and that it is no longer paused. */
void clients_disconnect(struct process *process);
void clients_resume(struct process *process);
