/* A client's connection to a fawnd or a memcached, as lines, values and bytes.
 *
 * Requests are appended to `output`, and leave while the caller waits for a reply, so neither end
 * can block the other. Each wait ends after the timeout of silence. No error names the server. */
#pragma once

#include "base/buffer.h"
#include "cli/dump/cache_access.h"
#include "net/stream.h"

enum { CACHE_QUOTED_MAX_BYTES = 160 }; /* of a key or a reply, in an error */

struct cache_link {
    struct stream stream;
    uint32_t timeout_ms;
    bool was_closed; /* or reset, by the server */
    struct buffer input;
    struct buffer output;
};

/* `address` is HOST:PORT, or the path of a unix socket. Close it whatever the result. */
bool cache_link_open(struct cache_link *link, const char *address,
                     const struct cache_access *access, struct error *error);
void cache_link_close(struct cache_link *link);

/* Sends what the socket takes without waiting. A failure shows at the next read. */
void cache_link_push(struct cache_link *link);

/* The result lasts until the next read. A line or a value comes without its line end. */
bool cache_link_read_bytes(struct cache_link *link, size_t count, struct slice *bytes,
                           struct error *error);
bool cache_link_read_line(struct cache_link *link, struct slice *line, struct error *error);
bool cache_link_read_value(struct cache_link *link, size_t bytes, struct slice *value,
                           struct error *error);

/* Makes an error of an unexpected reply. Returns false. */
bool cache_refuse_reply(struct slice reply, struct error *error);
