/* The files of a node that has --voters, in the folder `etcd` of its data directory:
 *
 *     ready             the voters' etcd has been seen to work; a node that is no voter has only
 *                       this
 *     data-GENERATION   etcd's own directory
 *     authorities.pem   whom etcd trusts
 *     identity.pem      its key and certificates
 *
 * A voter without a data directory uses a temporary folder, which is removed at the end. Every call
 * blocks. */
#pragma once

#include <limits.h>

#include "base/error.h"
#include "base/slice.h"

#define VOTER_AUTHORITIES_FILE "authorities.pem"
#define VOTER_IDENTITY_FILE "identity.pem"

struct voter_directory {
    char *path; /* absolute; NULL if the node has no use for one */
    bool is_temporary;
    int lock_fd; /* of a temporary one */
};

struct voter_path {
    char text[PATH_MAX];
};

/* `data_dir` may be NULL. Close the directory whatever the result. */
bool voter_directory_open(struct voter_directory *directory, const char *data_dir, bool is_voter,
                          struct error *error);
void voter_directory_close(struct voter_directory *directory);

struct voter_path voter_directory_path(const struct voter_directory *directory, const char *name);
struct voter_path voter_directory_data(const struct voter_directory *directory,
                                       uint64_t generation);

/* The generation of which etcd has a log here, or 0. Without a log it has cast no vote. */
uint64_t voter_directory_generation(const struct voter_directory *directory);

/* Deletes etcd's data, of whatever generation. A crash leaves it whole, or as good as gone. */
bool voter_directory_discard(const struct voter_directory *directory, struct error *error);

/* Fails if the file system is known to lack the room with which a new etcd begins. */
bool voter_directory_check_room(const struct voter_directory *directory, struct error *error);

/* Replaces a file in one step, durably. */
bool voter_directory_write(const struct voter_directory *directory, const char *name,
                           struct slice contents, struct error *error);

bool voter_directory_is_ready(const struct voter_directory *directory);
bool voter_directory_mark_ready(const struct voter_directory *directory, struct error *error);
