/* The client's side of the binary protocol, for a server that takes no other (-S or -B binary). */
#pragma once

#include "cli/dump/cache_link.h"
#include "proto/binary.h"
#include "proto/fault.h"

enum cache_opcode {
    OPCODE_SET = 0x01,
    OPCODE_ADD = 0x02,
    OPCODE_STAT = 0x10,
    OPCODE_SASL_LIST = 0x20,
    OPCODE_SASL_START = 0x21,
    OPCODE_SASL_STEP = 0x22,
    OPCODE_SWITCH_TO_TEXT = BINARY_SWITCH_TO_TEXT,
};

struct cache_packet {
    uint8_t opcode;  /* enum cache_opcode */
    uint16_t status; /* of a response: enum binary_status */
    struct slice extras;
    struct slice key;
    struct slice value;
};

/* Appends a request to the link's output. */
void cache_packet_send(struct cache_link *link, const struct cache_packet *request);

/* The response lasts until the link's next read. */
bool cache_packet_read(struct cache_link *link, struct cache_packet *response, struct error *error);

/* Sends the request, and replaces it with its response. */
bool cache_packet_call(struct cache_link *link, struct cache_packet *packet, struct error *error);

/* Quotes a response that was not expected. Returns false. */
bool cache_packet_refuse(const struct cache_packet *response, struct error *error);
