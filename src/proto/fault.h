/* Every error that a client can be given, in the words of both protocols. */
#pragma once

#include "item/request.h"

enum fault {
    FAULT_NONE,

    FAULT_UNKNOWN_COMMAND,
    FAULT_BAD_FORMAT,
    FAULT_BAD_CHUNK,
    FAULT_BAD_TTL,
    FAULT_BAD_DELTA,
    FAULT_DELETE_USAGE,
    FAULT_LINE_TOO_LONG,
    FAULT_TOO_MANY_KEYS,

    FAULT_META_UNKNOWN_FLAG,
    FAULT_META_DUPLICATE_FLAG,
    FAULT_META_BAD_FLAG,
    FAULT_META_BAD_TOKEN,
    FAULT_META_BAD_DELTA,
    FAULT_META_BAD_INITIAL,
    FAULT_META_MODE_LENGTH,
    FAULT_META_SET_MODE,
    FAULT_META_ARITHMETIC_MODE,
    FAULT_META_OPAQUE_TOO_LONG,
    FAULT_META_BAD_KEY,

    FAULT_NOT_LOGGED_IN,
    FAULT_LOGIN_TERMINATION,
    FAULT_LOGIN_FORMAT,
    FAULT_LOGIN_REFUSED,
    FAULT_FLUSH_DISABLED,
    FAULT_ITEMS_REFUSED,

    FAULT_NOT_NUMERIC,
    FAULT_TOO_LARGE,
    FAULT_NO_MEMORY,
    FAULT_TIMED_OUT,
    FAULT_OUTCOME_UNKNOWN,
    FAULT_DAMAGED,
    FAULT_DISK_FAILED,
};

enum binary_status {
    BINARY_OK = 0x00,
    BINARY_NOT_FOUND = 0x01,
    BINARY_EXISTS = 0x02,
    BINARY_TOO_LARGE = 0x03,
    BINARY_INVALID = 0x04,
    BINARY_NOT_STORED = 0x05,
    BINARY_NOT_NUMERIC = 0x06,
    BINARY_LOGIN_REFUSED = 0x20,
    BINARY_LOGIN_CONTINUES = 0x21,
    BINARY_UNKNOWN_COMMAND = 0x81,
    BINARY_NO_MEMORY = 0x82,
    BINARY_NOT_SUPPORTED = 0x83,
    BINARY_INTERNAL_ERROR = 0x84,
    BINARY_TEMPORARY_FAILURE = 0x86,
};

struct fault_wording {
    const char *line;
    enum binary_status status; /* only for a fault that the binary protocol can have, */
    const char *message;       /* as is this */
};

const struct fault_wording *fault_wording(enum fault fault);

/* FAULT_NONE for the statuses that are ordinary answers, such as a miss. */
enum fault fault_of_status(enum status status);
