/* One option: a row of the table that drives parsing, defaults, --help and `stats settings`.
 * Private to src/cli. */
#pragma once

#include "cli/options/options.h"

enum option_family {
    OPTION_FLAG,     /* memcached's -x and --long-name */
    OPTION_EXTENDED, /* memcached's -o name */
    OPTION_OURS,     /* both --long-name and -o long_name */
};

/* What becomes of a value that is not in the usual form of its type. */
enum option_reading {
    OPTION_STRICT,       /* it is refused */
    OPTION_MAY_BE_EMPTY, /* as OPTION_STRICT, but an empty one goes to the type */
    OPTION_VERBATIM,     /* as OPTION_STRICT, but curly quotes around it are kept */
    OPTION_LOOSE,        /* its leading digits count, as in memcached, with a warning */
    OPTION_LOOSE_CAPPED, /* likewise, and a number past the upper bound counts as that bound */
};

enum option_type {
    TYPE_ON,        /* sets a bool */
    TYPE_OFF,       /* clears a bool that is otherwise set */
    TYPE_REPEAT,    /* counts how often it is given */
    TYPE_NUMBER,    /* decimal */
    TYPE_OCTAL,     /* permission bits */
    TYPE_PORT,      /* 0 to 65535, or -1 */
    TYPE_SIZE,      /* with a suffix from k to p, into bytes */
    TYPE_DURATION,  /* with a suffix from ms to w, into milliseconds */
    TYPE_CHOICE,    /* the position in `argument` or in `shown` */
    TYPE_CHARACTER, /* the first of the text */
    TYPE_TEXT,      /* with `shown`, shows only if it was given */
    TYPE_NAME,      /* text that others know, so quotes stay in it */
    TYPE_PATH,      /* text, after path_expand() */
    TYPE_LIST,      /* comma-separated text; repeating it appends */
    TYPE_IGNORED,   /* has no member, and shows `shown` as it is */
};

struct option_row {
    const char *name;     /* may be NULL */
    const char *argument; /* as --help shows it; NULL if it takes none */
    const char *initial;  /* parsed before the command line is; may be NULL */
    const char *help;     /* NULL keeps it out of --help */
    const char *setting;  /* its name in `stats settings`, or NULL */
    const char *shown;    /* "a|b": what `stats settings` calls the values 0, 1 and so on */

    size_t offset; /* of its member of `struct options` */
    size_t width;
    uint64_t least; /* the bounds of what is stored */
    uint64_t most;
    uint64_t unit; /* what a size or a duration without a suffix counts; 0 means bytes */

    enum option_type type;
    enum option_family family;
    enum option_reading reading;
    char letter;              /* or 0 */
    bool is_common;           /* is in --help, and not only in --help-all */
    bool is_for_command_line; /* and not for a config file */
};

extern const struct option_row option_rows[];
extern const size_t option_row_count;

/* Stores a value of the row's type. `text` is NULL for an option without an argument, and else
 * outlives `options`. The error does not name the option. */
bool option_parse(const struct option_row *row, const char *text, struct options *options,
                  struct error *error);

/* The value as one word, which lives until options_free(). */
const char *option_show(const struct option_row *row, struct options *options);

struct option_spelling {
    char text[64];
};

/* The name that a user would type: "-p", "--data-dir" or "-o hashpower". */
struct option_spelling option_spell(const struct option_row *row);

/* A clause for a message if a word processor has turned the hyphen of `word` into a dash, or "". */
const char *options_dash_hint(const char *word);

/* Puts the option's name before the error. Returns false. */
bool option_blame(const struct option_row *row, struct error *error);

/* The row that fills this member of `options`, which only one row may fill. */
const struct option_row *options_row_of(const struct options *options, const void *member);

/* Whether that row was given. */
bool options_given(const struct options *options, const void *member);

/* Returns a string that lives until options_free(). */
char *options_format(struct options *options, const char *format, ...) PRINTF_LIKE(2, 3);

/* The same, for `text` without the white space around it. */
char *options_copy_trimmed(struct options *options, struct slice text);

/* As path_expand(), for a value of this option. The result lives until options_free(). */
const char *options_expand_path(struct options *options, const struct option_row *row,
                                const char *name, struct error *error);

/* Keeps a warning about an option that was given, to be logged if parsing succeeds. */
void options_warn(struct options *options, const struct option_row *row, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* Sets one option, unless the command line has overridden it. `value` may be NULL. */
bool options_apply_value(struct options *options, const struct option_row *row, const char *value,
                         struct error *error);

/* The command line comes first, and then the file that it names, which cannot override it. */
bool options_apply_arguments(struct options *options, int argc, char **argv, struct error *error);
bool options_apply_file(struct options *options, struct error *error);

/* An error of options_resolve() starts with the name of an option. If that came from the file, this
 * puts its line before the error. Returns false. */
bool options_blame_line(const struct options *options, struct error *error);

/* Applies what the options imply, and refuses those that contradict each other. */
bool options_resolve(struct options *options, struct log *log, struct error *error);

/* The part of options_resolve() that turns -l, -p and -U into listeners. */
bool options_resolve_listeners(struct options *options, struct error *error);

/* Splits "host", "host:port", "[host]:port" or a bare IPv6 number. `*port` is 0 if none is given,
 * and CONFIG_PORT_ANY for a port of 0 or -1. */
bool option_split_address(struct slice address, char host[CONFIG_HOST_BYTES], int32_t *port,
                          struct error *error);
