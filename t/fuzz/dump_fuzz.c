/* A dump of either format. It must read the same however it arrives in pieces, and its items must
 * come back unchanged from a dump of fawnd's own. */
#include "cli/dump/dump_format.h"

enum { NOW = 1700000000 };

struct reading {
    struct dump_parser parser;
    enum dump_step step;
    struct error error;
    struct buffer copy; /* a dump of the items that were read */
};

static void read_dump(struct reading *reading, struct slice dump, size_t piece_bytes)
{
    struct dump_encoder encoder = {0};
    struct slice arrived = {dump.bytes, 0};
    struct item item;

    *reading = (struct reading){.parser.now = NOW};
    dump_encode_header(&encoder, &reading->copy, NOW);
    do {
        reading->step =
            dump_parse(&reading->parser, &arrived, dump.length == 0, &item, &reading->error);
        if (reading->step == DUMP_ITEM)
            dump_encode_item(&encoder, &reading->copy, &item);
        if (reading->step == DUMP_NEEDS_MORE) {
            assert(dump.length > 0);
            arrived.length += slice_take(&dump, min_size(piece_bytes, dump.length)).length;
        }
    } while (reading->step != DUMP_END && reading->step != DUMP_BAD);
    dump_encode_trailer(&encoder, &reading->copy);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct slice dump = {(const char *)data, size};
    struct reading whole;
    struct reading pieces;
    struct reading again;

    read_dump(&whole, dump, SIZE_MAX);
    read_dump(&pieces, dump, 1 + size % 13);
    read_dump(&again, buffer_slice(&whole.copy), SIZE_MAX);

    assert(whole.step == DUMP_END ? whole.parser.offset == size : whole.parser.offset <= size);
    assert(pieces.step == whole.step && pieces.parser.offset == whole.parser.offset);
    assert(strcmp(pieces.error.text, whole.error.text) == 0);
    assert(slice_equal(buffer_slice(&pieces.copy), buffer_slice(&whole.copy)));
    assert(again.step == DUMP_END);
    assert(slice_equal(buffer_slice(&again.copy), buffer_slice(&whole.copy)));
    buffer_free(&whole.copy);
    buffer_free(&pieces.copy);
    buffer_free(&again.copy);
    return 0;
}
