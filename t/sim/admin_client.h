/* An operator who runs `fawnd drain`, `forget` or `set` again and again, until it has worked. */
#pragma once

#include "cluster/protocol/admin.h"
#include "process.h"

struct admin_client {
    struct sim *sim;
    struct fake_endpoint endpoint;
    struct timer retry;
    struct link *link; /* or NULL */
    bool welcomed;

    struct process *subject; /* of a drain or forget that has not ended, or NULL */
    bool is_setting;         /* until a map shows the value */
    struct admin_request request;
    uint64_t cancels_at_us; /* a drain, at the first answer after then; or NEVER_US */
    bool is_cancelled;      /* says the manager */
};

void admin_client_init(struct admin_client *admin, struct sim *sim);

/* One order at a time. */
void admin_client_drain(struct admin_client *admin, struct process *subject);
void admin_client_forget(struct admin_client *admin, struct process *subject, bool accepts_loss,
                         uint64_t delay_us);
void admin_client_set(struct admin_client *admin, enum map_setting setting, uint32_t value);
bool admin_client_is_busy(const struct admin_client *admin);
