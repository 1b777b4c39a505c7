#include "server/client/pressure.h"

#include "base/blocks.h"
#include "base/memory.h"
#include "server/client/read_ahead.h"

#define BUDGET_MIN_BYTES (12 * MIB)
#define WORKER_BUDGET_MIN_BYTES (1 * MIB)
#define KEPT_BLOCKS_MAX_BYTES (256 * MIB)

size_t pressure_budget_bytes(const struct server_config *config)
{
    /* A front has no other use for -m. */
    uint64_t divisor = config->node.membership.role == ROLE_FRONT ? 2 : 10;
    uint64_t bytes = config->buffers_max_bytes != 0
                         ? config->buffers_max_bytes
                         : max_u64(config->node.memory_bytes / divisor, BUDGET_MIN_BYTES);

    return (size_t)min_u64(max_u64(bytes, config->threads * WORKER_BUDGET_MIN_BYTES), SIZE_MAX / 8);
}

void pressure_limit_kept_memory(const struct server_config *config)
{
    size_t budget_bytes = pressure_budget_bytes(config);

    memory_limit_retention(budget_bytes / 3, BLOCK_LARGE_BYTES);
    blocks_set_limit(min_size(budget_bytes, KEPT_BLOCKS_MAX_BYTES));
}

static void recount(struct connection *connection)
{
    struct worker *worker = connection->worker;
    size_t ahead_bytes = connection->read_ahead.charged_bytes;
    size_t own_bytes =
        (ahead_bytes > 0 ? 0 : connection->input.capacity) + connection->output.capacity;
    size_t reserved_bytes = session_reserved_bytes(&connection->session);
    size_t others_bytes =
        atomic_load_explicit(&worker->held_bytes, memory_order_relaxed) - connection->held_bytes;

    connection->held_bytes = own_bytes + ahead_bytes;
    atomic_store_explicit(&worker->held_bytes, others_bytes + connection->held_bytes,
                          memory_order_relaxed);
    budget_charge(worker->budget, &connection->charged_bytes,
                  own_bytes - min_size(own_bytes, reserved_bytes));
}

void pressure_account(struct connection *connection)
{
    struct worker *worker = connection->worker;

    read_ahead_account(connection);
    recount(connection);
    if (connection->held_bytes == 0 && connection->phase != CONNECTION_LINGERING) {
        list_remove(&connection->holder_entry);
    } else if (connection->progressed || list_is_empty(&connection->holder_entry)) {
        list_remove(&connection->holder_entry);
        list_append(&worker->holders, &connection->holder_entry);
        connection->progress_ms = worker_now_ms(worker);
    }
    connection->progressed = false;
}
