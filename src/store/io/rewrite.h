/* Replaces a segment's file, when the page cache has bytes of it that the device lacks.
 *
 * Writing them again in place would not do: after a failed sync, a file system may wrongly take
 * their blocks for allocated. So they go to a new file, which then takes the old one's name. Until
 * then it has a name that does not match its header, so a start removes it. */
#ifndef FAWND_STORE_IO_REWRITE_H
#define FAWND_STORE_IO_REWRITE_H

#include "store/log/segment.h"

struct rewrite {
    uint64_t copy_id; /* an unused id, to name the copy */
    uint32_t from;    /* the frames from here on must be intact; 0 takes in the header */
    uint32_t end;     /* of the file */
};

/* Blocks, in a job that has pinned the segment. Readers may go on, but nothing may be written to
 * it. Returns 0, -EBADMSG if the cache lacks the bytes too, or another -errno. */
int rewrite_segment(const struct segment *segment, struct rewrite rewrite);

#endif
