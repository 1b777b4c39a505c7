/* The status page: its files, which are in server/monitor/page, and the data that its script draws.
 */
#pragma once

#include "server/admin/metrics.h"

struct page_file {
    const char *path;
    const char *content_type;
    const struct slice *contents;
};

/* Or NULL. */
const struct page_file *page_find(const char *path);

/* The JSON of `fawnd status`, if `reply` has a map, with this node's metrics under "self". */
void page_write_data(struct buffer *text, const struct admin_reply *reply,
                     const struct metrics *metrics, const struct server_config *config);
