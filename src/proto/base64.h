/* Keys in base64, for the meta protocol. */
#pragma once

#include "store/record.h"

enum {
    BASE64_KEY_MAX_BYTES = (KEY_MAX_BYTES + 2) / 3 * 4,
};

struct decoded_key {
    size_t length;
    char bytes[BASE64_KEY_MAX_BYTES / 4 * 3];
};

/* Returns false unless `text` is padded base64 of 1 to KEY_MAX_BYTES bytes. */
bool base64_decode_key(struct slice text, struct decoded_key *key);

/* Needs room for BASE64_KEY_MAX_BYTES and one more. Returns the end of the text. */
char *base64_write_key(char *at, struct slice key);
