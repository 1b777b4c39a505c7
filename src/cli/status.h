/* `fawnd status`. */
#ifndef FAWND_CLI_STATUS_H
#define FAWND_CLI_STATUS_H

#include "cluster/admin.h"

int status_main(int argc, char **argv);

/* The rest is shared by its two forms. */

struct status_row {
    const struct map_node *node;
    const char *condition;
    const struct admin_node *report; /* NULL if the manager has no current word from it */
    size_t ranges;                   /* of which it is a synced member */
    size_t heads;
    size_t stuck; /* ranges that wait for it, because it is down and cannot be done without */
    double share; /* of the ring, from 0 to 1 */
};

struct status_view {
    const struct admin_reply *reply;
    struct map_health health;
    struct status_row *rows; /* one for each of the map's nodes */
    size_t waiting_copies;   /* that have not started */
    struct error *warnings;
    size_t warning_count;
};

void status_view_open(struct status_view *view, const struct admin_reply *reply);
void status_view_close(struct status_view *view);

void status_write_table(const struct status_view *view, struct buffer *text);
void status_write_json(const struct status_view *view, struct buffer *text);

/* Appends "1.5 GB", or "2 min 5 s". */
void status_write_bytes(struct buffer *text, uint64_t bytes);
void status_write_duration(struct buffer *text, uint64_t duration_ms);

#endif
