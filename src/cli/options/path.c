#include "cli/options/path.h"

#include <ctype.h>
#include <limits.h>
#include <pwd.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/memory.h"
#include "base/textfile.h"

static size_t quote_length(const char *text)
{
    return textfile_quote_length(slice_of_string(text));
}

/* Removes a quote that starts `name` and the last one after it, as in "$HOME"/data. */
static bool remove_quotes(char *name, struct error *error)
{
    size_t opening_length = quote_length(name);

    if (opening_length == 0)
        return true;
    for (char *closing = name + strlen(name); closing >= name + opening_length; closing--) {
        const char *tail = closing + quote_length(closing);
        if (tail == closing)
            continue;
        memmove(closing, tail, strlen(tail) + 1);
        memmove(name, name + opening_length, strlen(name + opening_length) + 1);
        return *name != '\0' || error_set(error, "there is nothing between the quotes");
    }
    return error_set(error, "the closing quote of %s is missing", name);
}

/* Each of these two moves `*name` past what it has looked up. */

static const char *take_home(const char **name, struct error *error)
{
    char user[LOGIN_NAME_MAX];
    int length = (int)strcspn(*name + 1, "/");
    const char *home = length == 0 ? getenv("HOME") : NULL;

    (void)snprintf(user, sizeof user, "%.*s", length, *name + 1);
    *name += 1 + length;
    if (home != NULL && *home != '\0')
        return home;

    const struct passwd *entry = length == 0 ? getpwuid(geteuid()) : getpwnam(user);
    if (entry != NULL && *entry->pw_dir != '\0')
        return entry->pw_dir;
    error_set(error, "~%s has no home directory: write the path in full", user);
    return NULL;
}

static const char *take_variable(const char **name, struct error *error)
{
    char variable[NAME_MAX];
    bool has_braces = (*name)[1] == '{';
    const char *start = *name + 1 + has_braces;
    int length = 0;

    while (isalnum((unsigned char)start[length]) || start[length] == '_')
        length++;
    if (length == 0 || (has_braces && start[length] != '}')) {
        error_set(error, "%s starts with neither $NAME nor ${NAME}: write the path in full", *name);
        return NULL;
    }
    (void)snprintf(variable, sizeof variable, "%.*s", length, start);
    *name = start + length + has_braces;

    const char *value = getenv(variable);
    if (value != NULL && *value != '\0')
        return value;
    error_set(error, "$%s is not set: set it, or write the path in full", variable);
    return NULL;
}

/* For a part of a name that is taken as it stands. */
static void note_doubt(const char *part, struct error *remark)
{
    if (strchr(part, '$') != NULL)
        error_set(remark, "the $ in %s is part of the name: only a leading variable is expanded",
                  part);
    else if (textfile_ends_in_space(slice_of_string(part)))
        error_set(remark, "the space at the end of '%s' is part of the name", part);
    else if (!textfile_is_utf8(slice_of_string(part)))
        error_set(remark, "the name is not in UTF-8, and is taken byte for byte");
}

/* Appends the result and a NUL to `path`. Changes `name`. */
static bool expand(char *name, struct buffer *path, struct error *remark)
{
    const char *rest = name;
    const char *start = "";

    if (!remove_quotes(name, remark))
        return false;
    if (*rest == '~')
        start = take_home(&rest, remark);
    else if (*rest == '$')
        start = take_variable(&rest, remark);
    if (start == NULL)
        return false;
    note_doubt(rest, remark);
    buffer_printf(path, "%s%s%c", start, rest, '\0');
    return true;
}

char *path_expand(const char *name, struct error *remark)
{
    char *copy = memory_copy_string(name);
    struct buffer path = {0};
    struct stat status;

    remark->text[0] = '\0';
    if (lstat(name, &status) == 0) {
        if (*name == '~' || *name == '$' || quote_length(name) > 0)
            error_set(remark,
                      "using ./%s, which exists under that very name; write the ./ if "
                      "that is meant, or else move it",
                      name);
        return copy;
    }
    char *result = expand(copy, &path, remark) ? memory_copy_string(path.memory) : NULL;
    free(copy);
    buffer_free(&path);
    return result;
}
