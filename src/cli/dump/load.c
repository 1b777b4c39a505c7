/* `fawnd load`. */
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/dump/cache_reader.h"
#include "cli/dump/cache_writer.h"
#include "cli/dump/dump_reader.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"

static const struct subcommand_option FROM = {"from", "SERVER",
                                              "copy from this server in place of a file"};
static const struct subcommand_option KEEP = {"keep-existing", NULL,
                                              "skip keys that SERVER already has"};
static const struct subcommand_option VERIFY = {"verify", NULL,
                                                "only check that the dump is whole"};

static const struct {
    const char *what;
    const char *remedy; /* NULL if nothing is amiss */
} FATES[FATE_COUNT] = {
    [FATE_EXPIRED] = {"had expired", NULL},
    [FATE_KEPT] = {"the server already had", NULL},
    [FATE_STALE] = {"had been invalidated, which the binary protocol cannot mark", NULL},
    [FATE_TOO_LARGE] = {"too large", "raise the server's -I, and load again"},
    [FATE_NO_ROOM] = {"out of room", "raise the server's -m or --store-size, and load again"},
    [FATE_BAD_KEY] = {"long binary key", "memcached cannot take these by the text protocol"},
};

/* Returns whether the server refused nothing. */
static bool report(const struct invocation *invocation, const struct cache_writer *writer)
{
    uint64_t stored = writer->counts[FATE_STORED];
    bool is_whole = true;

    invocation_say(invocation, "loaded %" PRIu64 " item%s%s", stored, print_plural(stored),
                   writer->has_failed ? " for certain; it is safe to load again" : "");
    for (size_t fate = FATE_STORED + 1; fate < FATE_COUNT; fate++) {
        uint64_t count = writer->counts[fate];

        if (count > 0 && FATES[fate].remedy == NULL)
            invocation_say(invocation, "skipped %" PRIu64 " that %s", count, FATES[fate].what);
        if (count > 0 && FATES[fate].remedy != NULL) {
            invocation_say(invocation, "the server refused %" PRIu64 " (%s), the first being %s%s",
                           count, FATES[fate].what, writer->examples[fate].text,
                           FATES[fate].remedy);
            is_whole = false;
        }
    }
    if (writer->evictions > 0)
        invocation_say(invocation,
                       "warning: the server evicted %" PRIu64 " meanwhile, so it may lack some of "
                       "them: raise its -m or --store-size",
                       writer->evictions);
    return is_whole;
}

/* When the source fails, what came before is still loaded, so that the count is exact. */
static int pour(const struct invocation *invocation, struct source *source,
                struct cache_writer *writer)
{
    struct error error;
    bool done = transfer_run(&(struct transfer){0}, source, &writer->sink, "loading", &error);

    if (!done)
        invocation_fail(invocation, &error);
    if (!writer->has_failed && !cache_writer_finish(writer, &error)) {
        invocation_fail(invocation, &error);
        done = false;
    }
    return report(invocation, writer) && done ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int load(const struct invocation *invocation, const char *from, const char *path)
{
    struct cache_access access;
    struct cache_writer writer = {0};
    struct cache_reader server = {0};
    struct dump_reader file = {0};
    struct error error;
    bool is_open = cache_access_open(&access, invocation, &error) &&
                   cache_writer_open(&writer, invocation->words[0], &access,
                                     invocation_has(invocation, &KEEP), &error) &&
                   (from != NULL ? cache_reader_open(&server, from, &access, &error)
                                 : dump_reader_open(&file, path, &error));
    int status = is_open ? pour(invocation, from != NULL ? &server.source : &file.source, &writer)
                         : invocation_fail(invocation, &error);

    dump_reader_close(&file);
    cache_reader_close(&server);
    cache_close(&writer.cache);
    cache_access_close(&access);
    return status;
}

static int verify(const struct invocation *invocation, const char *path)
{
    struct dump_reader file;
    struct transfer transfer = {0};
    struct error error;
    bool is_whole = dump_reader_open(&file, path, &error) &&
                    transfer_run(&transfer, &file.source, NULL, "verifying", &error);

    if (!is_whole)
        invocation_fail(invocation, &error);
    if (is_whole || transfer.items > 0)
        invocation_say(invocation, "read %" PRIu64 " item%s (%s)%s", transfer.items,
                       print_plural(transfer.items), print_size(transfer.bytes).text,
                       !is_whole ? " before that"
                       : file.parser.stage == DUMP_PAST_TRAILER
                           ? ": the dump is whole"
                           : "; memcached-tool's format cannot show if some are missing");
    dump_reader_close(&file);
    return is_whole ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run(const struct invocation *invocation)
{
    const char *from = invocation_value(invocation, &FROM);
    bool verifies = invocation_has(invocation, &VERIFY);
    size_t servers = verifies ? 0 : 1;
    const char *path = invocation_file(invocation, servers);

    if (verifies && (from != NULL || invocation->word_count > 1))
        return invocation_misuse(invocation, "--verify takes a file, and no server");
    if (invocation->word_count < servers || invocation->word_count > servers + (from == NULL))
        return invocation_misuse(invocation, "give a server, and either one file or --from");
    if (from == NULL && path == NULL && isatty(STDIN_FILENO))
        return invocation_misuse(invocation, "name a dump, or pipe one in");
    return verifies ? verify(invocation, path) : load(invocation, from, path);
}

const struct subcommand subcommand_load = {
    .name = "load",
    .summary = "restore a dump, or copy from a running memcached",
    .usage = "Usage: fawnd load SERVER [FILE | --from SERVER] [OPTION]...\n"
             "       fawnd load --verify [FILE]\n"
             "Stores the items of FILE, or of standard input, which `fawnd dump` or\n"
             "`memcached-tool HOST:PORT dump` wrote. SERVER is HOST:PORT, as clients use it, or\n"
             "a unix socket's path. Exits with 1 if the dump is not whole or an item is refused.\n",
    .options = {&FROM, &KEEP, &VERIFY, CACHE_OPTIONS},
    .examples = "  fawnd load 127.0.0.1:11211 monday.dump\n"
                "  zstdcat monday.dump.zst | fawnd load /run/fawnd/socket\n"
                "  fawnd load 10.0.0.2:11211 --from 10.0.0.1:11211 --keep-existing\n",
    .subject = SUBJECT_SERVER,
    .run = run,
};
