/* `stats detail`: requests counted by the part of their key before a delimiter. All calls are safe
 * from any thread. */
#pragma once

#include <pthread.h>

#include "base/buffer.h"
#include "item/request.h"

enum {
    PREFIXES_MAX = 4096 /* later ones are not counted */
};

struct prefixes {
    pthread_mutex_t lock;
    struct prefix *sorted[PREFIXES_MAX];
    size_t count;
    char delimiter;
};

void prefixes_init(struct prefixes *prefixes, char delimiter);
void prefixes_destroy(struct prefixes *prefixes);
void prefixes_clear(struct prefixes *prefixes);

/* Takes a request on one key. */
void prefixes_count(struct prefixes *prefixes, const struct request *request,
                    const struct reply *reply);

/* Appends a PREFIX line for each, and END. */
void prefixes_dump(struct prefixes *prefixes, struct buffer *text);
