#include "cli/options/config_file.h"

#include <ctype.h>

#include "base/textfile.h"

/* A no-break space, as pasted from a web page, ends the name of an option but not a value. */
static bool ends_word(struct slice word, struct slice rest)
{
    bool is_name =
        word.length > 0 && word.bytes[0] == '-' && memchr(word.bytes, '=', word.length) == NULL;

    return is_name ? textfile_space_length(rest) > 0 : isspace((unsigned char)rest.bytes[0]);
}

/* Returns whether a word follows. */
static bool skip_spaces(struct slice *text)
{
    while (textfile_space_length(*text) > 0)
        slice_take(text, textfile_space_length(*text));
    return text->length > 0 && text->bytes[0] != '#';
}

static bool is_curly_quote(struct slice text)
{
    return textfile_quote_length(text) > 1;
}

/* The length up to the end of the next curly quote, if `text` starts with one, or else 0. */
static size_t curly_quoted_length(struct slice text)
{
    struct slice rest = text;

    if (!is_curly_quote(rest))
        return 0;
    for (slice_take(&rest, textfile_quote_length(rest)); rest.length > 0; slice_take(&rest, 1)) {
        if (is_curly_quote(rest))
            return text.length - rest.length + textfile_quote_length(rest);
    }
    return 0;
}

/* Moves one word, less its straight quotes, to `*room`. Curly quotes around a value keep its spaces
 * too, but stay in the word: the option decides whether they are part of its value. */
static bool take_word(struct slice *text, char **room, struct error *error)
{
    struct slice word = {*room, 0};
    char quote = '\0';

    while (text->length > 0 && (quote != '\0' || !ends_word(word, *text))) {
        bool starts_value =
            quote == '\0' && (word.length == 0 || word.bytes[word.length - 1] == '=');
        size_t length = starts_value ? curly_quoted_length(*text) : 0;
        struct slice next = slice_take(text, length > 0 ? length : 1);

        if (next.bytes[0] == quote)
            quote = '\0';
        else if (quote == '\0' && (next.bytes[0] == '"' || next.bytes[0] == '\''))
            quote = next.bytes[0];
        else
            word.length += slice_copy(room, next).length;
    }
    *(*room)++ = '\0';
    return quote == '\0' || error_set(error, "the closing %c is missing", quote);
}

bool config_split_line(struct config_line *line, struct slice text, char *room, struct error *error)
{
    if (memchr(text.bytes, '\0', text.length) != NULL)
        return error_set(error, "there is a NUL byte, as in UTF-16: save the file as UTF-8");

    line->argv[0] = "fawnd";
    for (line->argc = 1; skip_spaces(&text); line->argc++) {
        if (line->argc > CONFIG_LINE_WORDS_MAX)
            return error_set(error, "there are more than %d words: give each option its own line",
                             CONFIG_LINE_WORDS_MAX);
        line->argv[line->argc] = room;
        if (!take_word(&text, &room, error))
            return false;
    }
    line->argv[line->argc] = NULL;
    if (line->argc > 1 && strcmp(line->argv[1], "logfile") == 0)
        line->argv[1] = "--log-file";
    return true;
}
