/* The commands that the server answers itself, and the wire syntax of its answers.
 *
 * Each is a COMMAND_BARRIER whose `value` holds the arguments: the rest of a text line, without a
 * final `noreply`, or the key of a binary stat. Every format function speaks the request's
 * protocol and honours noreply. They read only `style`, so a copy of the request can be kept for
 * an answer that takes many turns. */
#pragma once

#include "item/listing.h"
#include "item/request.h"
#include "proto/words.h"

enum admin_command {
    ADMIN_STATS,
    ADMIN_VERSION,
    ADMIN_VERBOSITY, /* the level is in `delta` */
    ADMIN_QUIT,      /* answer ANSWER_OK; the parser has finished */
    ADMIN_SHUTDOWN,
    ADMIN_CACHE_MEMLIMIT, /* the megabytes are in `delta` */
    ADMIN_LRU_CRAWLER,
    ADMIN_SLABS,
    ADMIN_LRU,
    ADMIN_WATCH,
    ADMIN_CONFIG,
    ADMIN_REFRESH_CERTS,
    ADMIN_EXTSTORE,
    ADMIN_MISBEHAVE,
    ADMIN_LOGIN,      /* -Y: `key` is the user and `value` the password */
    ADMIN_SASL_LIST,  /* answer with format_data(); only with LOGIN_SASL, as are the next two */
    ADMIN_SASL_START, /* `key` is the mechanism and `value` the client's data */
    ADMIN_SASL_STEP,
};

enum admin_command admin_command_of(const struct request *request);

enum answer {
    ANSWER_OK,            /* OK; STORED for a login; nothing for a text or quiet quit */
    ANSWER_UNKNOWN,       /* ERROR; in binary "Not found" for a stat, else "Unknown command" */
    ANSWER_BAD_FORMAT,    /* CLIENT_ERROR bad command line format */
    ANSWER_END,           /* ends a list of stats, a cachedump or a metadump */
    ANSWER_MGDUMP_END,    /* EN */
    ANSWER_RESET,         /* for `stats reset` */
    ANSWER_LOGIN_REFUSED, /* -Y or SASL */
};

void format_answer(struct buffer *output, const struct request *request, enum answer answer);

/* A line of text, given without its line end. In binary it is the message of a failure. */
void format_line(struct buffer *output, const struct request *request, const char *line);

void format_version(struct buffer *output, const struct request *request);

void format_stat(struct buffer *output, const struct request *request, const char *name,
                 const char *value);
void format_stat_number(struct buffer *output, const struct request *request, const char *name,
                        uint64_t value);

/* A binary success that carries data: the SASL mechanisms. */
void format_data(struct buffer *output, const struct request *request, struct slice data);
void format_sasl_challenge(struct buffer *output, const struct request *request,
                           struct slice challenge);

/* The whole answer to `config get cluster`. `nodes` is "host|ip|port", separated by spaces. */
void format_cluster_config(struct buffer *output, uint64_t version, struct slice nodes);

/* One line of `lru_crawler metadump`, `lru_crawler mgdump` and `stats cachedump`. */
void format_metadump_entry(struct buffer *output, const struct listing_entry *entry);
void format_mgdump_entry(struct buffer *output, const struct listing_entry *entry);
void format_cachedump_entry(struct buffer *output, const struct listing_entry *entry);

/* Appends a key percent-encoded, as metadump and watch show it. */
void format_escaped_key(struct buffer *output, struct slice key);
