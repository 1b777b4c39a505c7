#include <inttypes.h>

#include "base/memory.h"
#include "cli/admin/status.h"
#include "cli/print.h"
#include "cluster/timing.h"

enum {
    COLUMNS_MAX = 12,
    COLUMN_GAP = 2,
};

static void write_duration(struct buffer *text, uint64_t duration_ms)
{
    uint64_t seconds = (duration_ms + 999) / 1000;

    if (seconds < 60)
        buffer_printf(text, "%" PRIu64 " s", seconds);
    else if (seconds < 3600)
        buffer_printf(text, "%" PRIu64 " min %" PRIu64 " s", seconds / 60, seconds % 60);
    else
        buffer_printf(text, "%" PRIu64 " h %" PRIu64 " min", seconds / 3600, seconds / 60 % 60);
}

/* Appends rows of cells that each end in a tab or, the last, a newline; with the columns lined up.
 * Empties `cells`. */
static void align(struct buffer *text, struct buffer *cells)
{
    int widths[COLUMNS_MAX] = {0};

    encode_u8(cells, 0);
    for (int pass = 0; pass < 2; pass++) {
        size_t column = 0;
        for (const char *at = cells->memory; *at != '\0'; at++) {
            int length = (int)strcspn(at, "\t\n");
            bool last = at[length] == '\n';

            if (length > widths[column])
                widths[column] = length;
            if (pass == 1)
                buffer_printf(text, "%-*.*s%s", last ? 0 : widths[column] + COLUMN_GAP, length, at,
                              last ? "\n" : "");
            column = last ? 0 : column + 1;
            at += length;
        }
    }
    buffer_free(cells);
}

static void write_word(struct buffer *cells, const char *word)
{
    print_quoted(cells, word[0] == '\0' ? "-" : word);
    encode_u8(cells, '\t');
}

static void write_holdings(struct buffer *cells, const struct status_row *row)
{
    if (row->node->role == ROLE_FRONT) {
        buffer_printf(cells, "-\t-\t-\t-\t");
        return;
    }
    buffer_printf(cells, "%.1f%%\t%zu (%zu)\t", 100 * row->share, row->ranges, row->heads);
    if (row->report == NULL) {
        buffer_printf(cells, "?\t?");
    } else {
        buffer_printf(cells, "%" PRIu64 "\t%s", row->report->items,
                      print_size(row->report->used_bytes).text);
    }
    buffer_printf(cells, " of %s%s\t", print_size(row->node->capacity_bytes).text,
                  row->node->durable ? "" : " RAM");
}

/* Numbers compare by value, so that 10.0.0.9 comes before 10.0.0.10. */
static int by_address(const void *a, const void *b)
{
    const struct map_node *left = (*(const struct status_row *const *)a)->node;
    const struct map_node *right = (*(const struct status_row *const *)b)->node;
    int order = strverscmp(left->peer_address, right->peer_address);

    return order != 0 ? order : left->number - right->number;
}

static void write_nodes(const struct status_view *view, struct buffer *text)
{
    const struct status_row **rows = memory_zeroed(view->shown_count, sizeof(void *));
    struct buffer cells = {0};

    memcpy(rows, view->shown, view->shown_count * sizeof(void *));
    qsort(rows, view->shown_count, sizeof(void *), by_address);
    buffer_printf(&cells, "NODE\tROLE\tZONE\tHEALTH\tRING\tRANGES (HEAD)\tITEMS\tSPACE\tID\n");
    for (size_t i = 0; i < view->shown_count; i++) {
        const struct status_row *row = rows[i];

        write_word(&cells, row->node->peer_address);
        write_word(&cells, role_name(row->node->role));
        write_word(&cells, row->node->zone);
        write_word(&cells, row->condition);
        write_holdings(&cells, row);
        buffer_printf(&cells, "%016" PRIx64 "\n", row->node->id);
    }
    align(text, &cells);
    free(rows);
}

static void write_voter(struct buffer *cells, const struct voter_entry *entry)
{
    write_word(cells, entry->address);
    buffer_printf(cells, "%s%s%s%s\n", voter_state_name(entry->state),
                  entry->leads ? ", etcd's leader" : "", entry->is_member ? "" : ", not a member",
                  entry->wants_restart ? ", about to restart etcd" : "");
}

static void write_voters(const struct status_view *view, struct buffer *text)
{
    const struct voter_view *voters = &view->reply->viewpoint.voters;
    struct buffer cells = {0};

    if (voters->count == 0)
        return;
    buffer_printf(&cells, "VOTER\tSTATE\n");
    for (size_t i = 0; i < voters->count; i++)
        write_voter(&cells, &voters->entries[i]);
    encode_u8(text, '\n');
    align(text, &cells);
}

void status_write_tally(const struct voter_tally *tally, struct buffer *text)
{
    buffer_printf(text, "%zu of %zu voting, ", tally->voting, tally->members);
    if (tally->voting < tally->needed)
        buffer_printf(text, "and %zu are needed to elect a manager", tally->needed);
    else if (tally->spare == 0)
        buffer_printf(text, "so no more may fail");
    else
        buffer_printf(text, "so %zu may fail", tally->spare);
}

static void write_move(struct buffer *cells, const struct map *map, const struct admin_move *move)
{
    double done =
        move->total_bytes == 0 ? 0 : (double)move->copied_bytes / (double)move->total_bytes;

    buffer_printf(cells, SPAN_FORMAT "\t", SPAN_ARGUMENTS(move->span));
    write_word(cells, map_node_by_number(map, move->from)->peer_address);
    write_word(cells, map_node_by_number(map, move->to)->peer_address);
    if (move->total_bytes == 0)
        write_word(cells, "starting");
    else
        buffer_printf(cells, "%.0f%% of %s\t", 100 * done, print_size(move->total_bytes).text);
    if (move->left_ms == ADMIN_TIME_UNKNOWN)
        encode_u8(cells, '?');
    else
        write_duration(cells, move->left_ms);
    encode_u8(cells, '\n');
}

static void write_moves(const struct status_view *view, struct buffer *text)
{
    const struct admin_reply *reply = view->reply;
    struct buffer cells = {0};

    if (reply->move_count > 0) {
        buffer_printf(&cells, "RANGE\tFROM\tTO\tCOPIED\tTIME LEFT\n");
        for (size_t i = 0; i < reply->move_count; i++)
            write_move(&cells, reply->map, &reply->moves[i]);
        encode_u8(text, '\n');
        align(text, &cells);
    }
    if (view->waiting_copies > 0)
        buffer_printf(text, "\nCopies waiting to start: %zu\n", view->waiting_copies);
}

/* Leaves out the last two while they have their defaults. */
static void write_settings(const struct map *map, struct buffer *text)
{
    size_t copies = map_copies_wanted(map);

    buffer_printf(text, "replicas: %u", map->replicas);
    if (copies < map->replicas)
        buffer_printf(text, " (only %zu until there are more data nodes)", copies);
    if (map->min_replicas > 1)
        buffer_printf(text, ", min-replicas: %u", map->min_replicas);
    if (map->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS)
        buffer_printf(text, ", failure-timeout: %u ms", map->failure_timeout_ms);
}

void status_write_table(const struct status_view *view, struct buffer *text)
{
    const struct map *map = view->reply->map;

    buffer_printf(text, "Cluster %016" PRIx64 " is %s: %zu data nodes up, %zu down\n",
                  map->cluster_id, cluster_state_name(view->health.state), view->health.nodes_up,
                  view->health.nodes_down);
    buffer_printf(text, "Ranges: %zu, ", map->range_count);
    write_settings(map, text);
    buffer_printf(text, ", epoch: %" PRIu64 ", manager: ", map->epoch);
    print_quoted(text, map_manager(map)->peer_address);
    buffer_printf(text, "%s\n", map->elected ? " (elected through etcd)" : "");
    if (view->judgement.voters.members > 0) {
        buffer_printf(text, "Voters: ");
        status_write_tally(&view->judgement.voters, text);
        encode_u8(text, '\n');
    }
    encode_u8(text, '\n');
    write_nodes(view, text);
    write_voters(view, text);
    write_moves(view, text);
    for (size_t i = 0; i < view->judgement.warning_count; i++) {
        buffer_printf(text, "%sWarning: ", i == 0 ? "\n" : "");
        print_quoted(text, view->judgement.warnings[i].words.text);
        encode_u8(text, '\n');
    }
}
