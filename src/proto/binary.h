/* The binary protocol's packet: this header, then extras, key and value. Numbers are big-endian.
 * For this module, and for the client in cli/dump. */
#pragma once

enum {
    BINARY_REQUEST_MAGIC = 0x80,
    BINARY_RESPONSE_MAGIC = 0x81,
};

/* fawnd's own opcode, with no body. After a SASL login it is answered like a noop, and the
 * connection then speaks the text protocol, which alone can list keys. `fawnd dump` needs that. */
enum { BINARY_SWITCH_TO_TEXT = 0xf0 };

enum binary_header_offset {
    BINARY_MAGIC_AT = 0,
    BINARY_OPCODE_AT = 1,
    BINARY_KEY_LENGTH_AT = 2,
    BINARY_EXTRAS_LENGTH_AT = 4,
    BINARY_DATA_TYPE_AT = 5,
    BINARY_STATUS_AT = 6,
    BINARY_BODY_LENGTH_AT = 8,
    BINARY_OPAQUE_AT = 12,
    BINARY_CAS_AT = 16,
    BINARY_HEADER_BYTES = 24,
};
