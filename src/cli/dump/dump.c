/* `fawnd dump`. */
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/dump/cache_reader.h"
#include "cli/dump/dump_writer.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"

static bool dump(const char *address, const struct cache_access *access, const char *path,
                 struct transfer *transfer, struct error *error)
{
    struct cache_reader reader = {0};
    struct dump_writer writer;
    bool done = dump_writer_open(&writer, path, error) &&
                cache_reader_open(&reader, address, access, error) &&
                transfer_run(transfer, &reader.source, &writer.sink, "dumping", error) &&
                dump_writer_finish(&writer, error);

    cache_reader_close(&reader);
    dump_writer_close(&writer);
    return done;
}

static int run(const struct invocation *invocation)
{
    const char *path = invocation_file(invocation, 1);
    struct cache_access access;
    struct transfer transfer = {0};
    struct error error;

    if (invocation->word_count < 1 || invocation->word_count > 2)
        return invocation_misuse(invocation, "give a server, and at most one file");
    if (path == NULL && isatty(STDOUT_FILENO))
        return invocation_misuse(invocation, "a dump is not text: name a file, or use a pipe");

    bool done = cache_access_open(&access, invocation, &error) &&
                dump(invocation->words[0], &access, path, &transfer, &error);
    cache_access_close(&access);
    if (done) {
        invocation_say(invocation, "dumped %" PRIu64 " item%s (%s)", transfer.items,
                       print_plural(transfer.items), print_size(transfer.bytes).text);
        return EXIT_SUCCESS;
    }
    invocation_fail(invocation, &error);
    if (transfer.items > 0)
        invocation_say(invocation, "gave up after %" PRIu64 " item%s: there is no new dump",
                       transfer.items, print_plural(transfer.items));
    return EXIT_FAILURE;
}

const struct subcommand subcommand_dump = {
    .name = "dump",
    .summary = "back up a running server or cluster",
    .usage = "Usage: fawnd dump SERVER [FILE] [OPTION]...\n"
             "Writes every item of a fawnd, its whole cluster or a memcached to FILE, or to\n"
             "standard output. SERVER is HOST:PORT, as clients use it, or a unix socket's path.\n"
             "FILE is replaced only by a whole dump.\n",
    .options = {CACHE_OPTIONS},
    .examples = "  fawnd dump 127.0.0.1:11211 monday.dump\n"
                "  fawnd dump /run/fawnd/socket | zstd > monday.dump.zst\n",
    .subject = SUBJECT_SERVER,
    .run = run,
};
