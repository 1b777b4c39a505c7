#include <fcntl.h>
#include <stddef.h>
#include <unistd.h>

#include "cli/daemon/serve.h"
#include "cli/subcommand_table.h"

/* If a standard stream were closed, a data file could take its number and receive the log. */
static void reserve_standard_streams(void)
{
    int fd;

    do
        fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd >= 0)
        close(fd);
}

int main(int argc, char **argv)
{
    const struct subcommand *subcommand = argc > 1 ? subcommand_find(subcommands, argv[1]) : NULL;

    reserve_standard_streams();
    if (subcommand == NULL)
        return serve_main(argc, argv);
    return subcommand_main(subcommand, argc - 1, argv + 1);
}
