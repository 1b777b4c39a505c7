#include "cli/dump/transfer.h"

#include <inttypes.h>

#include "cli/print.h"
#include "cli/progress.h"

static void show(struct progress *progress, const struct transfer *transfer,
                 const struct source *source, const char *activity)
{
    struct size_text size = print_size(transfer->bytes);

    if (source->total == 0)
        progress_show(progress, "%s: %" PRIu64 " items, %s", activity, transfer->items, size.text);
    else
        progress_show(progress, "%s: %" PRIu64 "%% (%" PRIu64 " items, %s)", activity,
                      min_u64(source->done * 100 / source->total, 99), transfer->items, size.text);
}

bool transfer_run(struct transfer *transfer, struct source *source, struct sink *sink,
                  const char *activity, struct error *error)
{
    struct progress progress;
    struct item item;
    enum source_step step;

    progress_init(&progress);
    while ((step = source->next(source, &item, error)) == SOURCE_ITEM &&
           (sink == NULL || sink->put(sink, &item, error))) {
        transfer->items++;
        transfer->bytes += item.key.length + item.value.length;
        if (progress.is_terminal && progress_is_due(&progress))
            show(&progress, transfer, source, activity);
    }
    progress_clear(&progress);
    return step == SOURCE_END;
}
