/* What the formatters share. Private to this module.
 *
 * A formatter reserves room for the longest reply, writes through a bare pointer with the put
 * functions, each of which returns the new end, and commits once. */
#pragma once

#include "base/buffer.h"
#include "item/decimal.h"
#include "proto/fault.h"
#include "proto/style.h"

enum {
    /* For all of a text or meta reply but its key and its value. */
    FORMAT_OVERHEAD_BYTES = 192,
};

/* The parts of a binary response. */
struct binary_response {
    enum binary_status status;
    uint64_t cas;
    struct slice extras;
    struct slice key;
    struct slice value;
};

/* Each is format_reply_head() for a request that met no fault. */
bool text_format(struct buffer *output, const struct request *request, const struct reply *reply,
                 struct slice *tail);
bool meta_format(struct buffer *output, const struct request *request, const struct reply *reply,
                 struct slice *tail);
bool binary_format(struct buffer *output, const struct request *request, const struct reply *reply,
                   struct slice *tail);

void binary_format_response(struct buffer *output, const struct request *request,
                            const struct binary_response *response);
void binary_format_status(struct buffer *output, const struct request *request,
                          enum binary_status status, struct slice message);

/* Adds the line end. Says nothing after noreply. */
void text_format_line(struct buffer *output, const struct request *request, struct slice line);

void format_fault(struct buffer *output, const struct request *request, enum fault fault);

static inline uint64_t shown_cas(const struct request *request, const struct reply *reply)
{
    return style_has(request, STYLE_ZERO_CAS) || reply->status != STATUS_OK ? 0 : reply->cas;
}

/* A quiet meta or binary request hides the miss of a get, and the success of anything else. */
static inline bool is_hushed(const struct request *request, const struct reply *reply)
{
    enum status dull = request->command == COMMAND_GET ? STATUS_NOT_FOUND : STATUS_OK;

    return style_has(request, STYLE_QUIET) && reply->status == dull;
}

static inline char *put(char *at, struct slice bytes)
{
    return slice_write(at, bytes);
}

static inline char *put_number(char *at, struct slice prefix, uint64_t number)
{
    return decimal_write(put(at, prefix), number);
}

static inline char *put_line_end(char *at)
{
    return put(at, SLICE("\r\n"));
}

static inline void commit_up_to(struct buffer *output, const char *at)
{
    buffer_commit(output, (size_t)(at - (output->memory + output->end)));
}
