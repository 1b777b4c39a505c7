/* The user that the server runs as. */
#pragma once

#include <sys/types.h>

#include "base/error.h"

struct account {
    bool differs;     /* from the user that started the process; if not, the calls do nothing */
    const char *name; /* for its supplementary groups; NULL if it was given as a number */
    uid_t user;
    gid_t group;
};

/* `user` is the value of -u, or NULL. Root must give one, and anyone else's is ignored. */
bool account_find(struct account *account, const char *user, struct error *error);

/* If the directory is missing, creates it for the account, which may not write to its parent. */
bool account_prepare_directory(const struct account *account, const char *path,
                               struct error *error);

/* Hands over a file that the process has just made, as if the account had made it: in a
 * set-group-id directory it keeps that directory's group. */
bool account_give(const struct account *account, const char *path, struct error *error);

/* Gives up root for good. */
bool account_assume(const struct account *account, struct error *error);
