#include "proto/fault.h"

/* A failure that memcached does not have, and so has no binary wording of its own to keep to. */
#define SERVER_FAULT(status, text)                                                                 \
    {                                                                                              \
        "SERVER_ERROR " text, (status), (text)                                                     \
    }

static const struct fault_wording wordings[] = {
    [FAULT_UNKNOWN_COMMAND] = {"ERROR", BINARY_UNKNOWN_COMMAND, "Unknown command"},
    [FAULT_BAD_FORMAT] = {"CLIENT_ERROR bad command line format", BINARY_INVALID,
                          "Invalid arguments"},
    [FAULT_BAD_CHUNK] = {.line = "CLIENT_ERROR bad data chunk"},
    [FAULT_BAD_TTL] = {.line = "CLIENT_ERROR invalid exptime argument"},
    [FAULT_BAD_DELTA] = {.line = "CLIENT_ERROR invalid numeric delta argument"},
    [FAULT_DELETE_USAGE] =
        {.line = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]"},
    [FAULT_LINE_TOO_LONG] = {.line = "CLIENT_ERROR line too long"},
    [FAULT_TOO_MANY_KEYS] = {.line = "CLIENT_ERROR too many keys in one request"},

    [FAULT_META_UNKNOWN_FLAG] = {.line = "CLIENT_ERROR invalid flag"},
    [FAULT_META_DUPLICATE_FLAG] = {.line = "CLIENT_ERROR duplicate flag"},
    [FAULT_META_BAD_FLAG] = {.line = "CLIENT_ERROR invalid or duplicate flag"},
    [FAULT_META_BAD_TOKEN] = {.line = "CLIENT_ERROR bad token in command line format"},
    [FAULT_META_BAD_DELTA] = {.line = "CLIENT_ERROR invalid numeric delta value"},
    [FAULT_META_BAD_INITIAL] = {.line = "CLIENT_ERROR invalid numeric initial value"},
    [FAULT_META_MODE_LENGTH] = {.line = "CLIENT_ERROR incorrect length for M token"},
    [FAULT_META_SET_MODE] = {.line = "CLIENT_ERROR invalid mode for ms M token"},
    [FAULT_META_ARITHMETIC_MODE] = {.line = "CLIENT_ERROR invalid mode for ma M token"},
    [FAULT_META_OPAQUE_TOO_LONG] = {.line = "CLIENT_ERROR opaque token too long"},
    [FAULT_META_BAD_KEY] = {.line = "CLIENT_ERROR error decoding key"},

    [FAULT_NOT_LOGGED_IN] = {"CLIENT_ERROR unauthenticated", BINARY_LOGIN_REFUSED, "Auth failure."},
    [FAULT_LOGIN_TERMINATION] = {.line = "CLIENT_ERROR bad command line termination"},
    [FAULT_LOGIN_FORMAT] = {.line = "CLIENT_ERROR bad authentication token format"},
    [FAULT_LOGIN_REFUSED] = {"CLIENT_ERROR authentication failure", BINARY_LOGIN_REFUSED,
                             "Auth failure."},
    [FAULT_FLUSH_DISABLED] = {"CLIENT_ERROR flush_all not allowed", BINARY_LOGIN_REFUSED,
                              "Auth failure."},
    [FAULT_ITEMS_REFUSED] =
        SERVER_FAULT(BINARY_NOT_SUPPORTED, "this is a back node: connect to a front"),

    [FAULT_NOT_NUMERIC] = {"CLIENT_ERROR cannot increment or decrement non-numeric value",
                           BINARY_NOT_NUMERIC, "Non-numeric server-side value for incr or decr"},
    [FAULT_TOO_LARGE] = {"SERVER_ERROR object too large for cache", BINARY_TOO_LARGE, "Too large."},
    [FAULT_NO_MEMORY] = {"SERVER_ERROR out of memory storing object", BINARY_NO_MEMORY,
                         "Out of memory allocating item"},
    [FAULT_TIMED_OUT] =
        SERVER_FAULT(BINARY_TEMPORARY_FAILURE, "timed out waiting for the key's replicas"),
    [FAULT_OUTCOME_UNKNOWN] =
        SERVER_FAULT(BINARY_TEMPORARY_FAILURE, "a failover lost the outcome of this write"),
    [FAULT_DAMAGED] = SERVER_FAULT(BINARY_INTERNAL_ERROR, "the only copy of this key is damaged"),
    [FAULT_DISK_FAILED] = SERVER_FAULT(BINARY_INTERNAL_ERROR, "disk failure"),
};

const struct fault_wording *fault_wording(enum fault fault)
{
    assert(fault != FAULT_NONE && fault < COUNT_OF(wordings));
    return &wordings[fault];
}

enum fault fault_of_status(enum status status)
{
    static const enum fault faults[STATUS_COUNT] = {
        [STATUS_NOT_NUMERIC] = FAULT_NOT_NUMERIC, [STATUS_TOO_LARGE] = FAULT_TOO_LARGE,
        [STATUS_NO_MEMORY] = FAULT_NO_MEMORY,     [STATUS_TIMED_OUT] = FAULT_TIMED_OUT,
        [STATUS_UNKNOWN] = FAULT_OUTCOME_UNKNOWN, [STATUS_DAMAGED] = FAULT_DAMAGED,
        [STATUS_DISK_FAILED] = FAULT_DISK_FAILED,
    };

    assert(status < STATUS_COUNT);
    return faults[status];
}
