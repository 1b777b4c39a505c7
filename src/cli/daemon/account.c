#include "cli/daemon/account.h"

#include <errno.h>
#include <grp.h>
#include <libgen.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"
#include "proto/words.h"

enum {
    PARENT_MODE = 0755,
    DIRECTORY_MODE = 0700,
};

bool account_find(struct account *account, const char *user, struct error *error)
{
    uint32_t number;

    *account = (struct account){0};
    if (getuid() != 0 && geteuid() != 0)
        return true;
    if (user == NULL)
        return error_set(error, "can't run as root without the -u switch: name a user, or -u root");

    const struct passwd *entry = getpwnam(user);
    if (entry != NULL) {
        *account = (struct account){.name = user, .user = entry->pw_uid, .group = entry->pw_gid};
    } else if (word_to_u32(slice_of_string(user), &number) && number != UINT32_MAX) {
        /* A container often runs as a number that has no name. */
        entry = getpwuid(number);
        *account = (struct account){.user = number, .group = entry ? entry->pw_gid : number};
    } else {
        return error_set(error, "-u: there is no user '%s': create it, or name another", user);
    }
    account->differs = account->user != 0;
    return true;
}

static bool is_in_setgid_directory(const char *path)
{
    char *copy = memory_copy_string(path);
    struct stat parent;
    bool is_setgid = stat(dirname(copy), &parent) == 0 && (parent.st_mode & S_ISGID) != 0;

    free(copy);
    return is_setgid;
}

bool account_give(const struct account *account, const char *path, struct error *error)
{
    if (!account->differs)
        return true;

    gid_t group = is_in_setgid_directory(path) ? (gid_t)-1 : account->group;
    return lchown(path, account->user, group) == 0 ||
           error_set(error, "cannot give %s to the user of -u: %s", path, strerror(errno));
}

/* Whatever goes wrong here shows when the directory itself is made. */
static void make_parents(const char *path)
{
    char *parent = memory_copy_string(path);
    mode_t old_mask = umask(0); /* these stay root's, and the account must get through them */

    for (char *slash = strchr(parent + 1, '/'); slash != NULL; slash = strchr(slash + 1, '/')) {
        if (slash[strspn(slash, "/")] == '\0')
            break;
        *slash = '\0';
        (void)mkdir(parent, PARENT_MODE);
        *slash = '/';
    }
    umask(old_mask);
    free(parent);
}

bool account_prepare_directory(const struct account *account, const char *path, struct error *error)
{
    if (!account->differs)
        return true;
    make_parents(path);
    if (mkdir(path, DIRECTORY_MODE) == 0)
        return account_give(account, path, error);
    return errno == EEXIST ||
           error_set(error, "cannot create the data directory %s: %s", path, strerror(errno));
}

bool account_assume(const struct account *account, struct error *error)
{
    if (!account->differs)
        return true;

    int result = account->name ? initgroups(account->name, account->group) : setgroups(0, NULL);
    if (result != 0 || setgid(account->group) != 0 || setuid(account->user) != 0)
        return error_set(error, "-u: cannot become user %u: %s", account->user, strerror(errno));
    return true;
}
