/* Commands that tune memcached's slabs, LRU and extstore. There is nothing here for them to change,
 * but scripts check the answers, so those are memcached's. */
#include <stdlib.h>

#include "server/admin/admin_private.h"

enum {
    REAL_MAX_BYTES = 32,
    CRAWLER_SLEEP_MAX_US = 1000000,
    HOT_AND_WARM_MAX_PERCENT = 80,
    AUTOMOVE_MODE_MAX = 2,
};

static bool take_u32(struct admin_task *task, uint32_t *number)
{
    return word_to_u32(word_next(&task->arguments), number);
}

static bool take_i64(struct admin_task *task, int64_t *number)
{
    return word_to_i64(word_next(&task->arguments), number);
}

static bool take_real(struct admin_task *task, double *number)
{
    struct slice word = word_next(&task->arguments);
    char text[REAL_MAX_BYTES] = "";
    char *end;

    if (word.length == 0 || word.length >= sizeof text)
        return false;
    memcpy(text, word.bytes, word.length);
    *number = strtod(text, &end);
    return end == text + word.length;
}

static enum admin_step accept_if(struct admin_task *task, bool is_valid)
{
    return admin_answer(task, is_valid ? ANSWER_OK : ANSWER_UNKNOWN);
}

static enum admin_step set_crawler_number(struct admin_task *task, uint32_t most)
{
    uint32_t number;

    if (admin_arguments_left(task) != 1)
        return admin_answer(task, ANSWER_UNKNOWN);
    if (!take_u32(task, &number))
        return admin_answer(task, ANSWER_BAD_FORMAT);
    if (number > most)
        return admin_answer_line(task, "CLIENT_ERROR sleep must be one second or less");
    return admin_answer(task, ANSWER_OK);
}

enum admin_step admin_tuning_crawler(struct admin_task *task)
{
    bool has_store;

    if (admin_take(task, "metadump"))
        return keydump_crawl(task, KEYDUMP_METADUMP);
    if (admin_take(task, "mgdump"))
        return keydump_crawl(task, KEYDUMP_MGDUMP);
    if (admin_take(task, "sleep"))
        return set_crawler_number(task, CRAWLER_SLEEP_MAX_US);
    if (admin_take(task, "tocrawl"))
        return set_crawler_number(task, UINT32_MAX);
    if (admin_take(task, "crawl"))
        return keydump_take_classes(task, &has_store) ? accept_if(task, true) : ADMIN_FINISHED;

    bool is_switch = admin_take(task, "enable") || admin_take(task, "disable");
    return accept_if(task, is_switch && admin_arguments_left(task) == 0);
}

static enum admin_step tune_lru(struct admin_task *task)
{
    uint32_t hot_percent;
    uint32_t warm_percent;
    double hot_factor;
    double warm_factor;

    if (!take_u32(task, &hot_percent) || !take_u32(task, &warm_percent) ||
        !take_real(task, &hot_factor) || !take_real(task, &warm_factor))
        return admin_answer(task, ANSWER_UNKNOWN);
    if ((uint64_t)hot_percent + warm_percent > HOT_AND_WARM_MAX_PERCENT)
        return admin_answer_line(task, "ERROR hot and warm pcts must not exceed 80");
    if (hot_factor <= 0 || warm_factor <= 0)
        return admin_answer_line(task, "ERROR hot/warm age factors must be greater than 0");
    return admin_answer(task, ANSWER_OK);
}

enum admin_step admin_tuning_lru(struct admin_task *task)
{
    int64_t ttl;

    if (admin_take(task, "tune"))
        return tune_lru(task);
    if (admin_take(task, "mode"))
        return accept_if(task, admin_take(task, "flat") || admin_take(task, "segmented"));
    return accept_if(task, admin_take(task, "temp_ttl") && take_i64(task, &ttl));
}

static enum admin_step reassign_slab(struct admin_task *task)
{
    int64_t source;
    int64_t target;

    if (admin_arguments_left(task) != 2)
        return admin_answer(task, ANSWER_UNKNOWN);
    if (!take_i64(task, &source) || !take_i64(task, &target))
        return admin_answer(task, ANSWER_BAD_FORMAT);
    if (source == target)
        return admin_answer_line(task, "SAME src and dst class are identical");
    if (source < 0 || source >= SLAB_CLASSES_MAX || target < 0 || target >= SLAB_CLASSES_MAX)
        return admin_answer_line(task, "BADCLASS invalid src or dst class id");
    return admin_answer_line(task, "NOSPARE source class has no spare pages");
}

enum admin_step admin_tuning_slabs(struct admin_task *task)
{
    uint32_t number;
    double ratio;

    if (admin_take(task, "reassign"))
        return reassign_slab(task);
    if (!admin_take(task, "automove") || admin_arguments_left(task) == 0)
        return admin_answer(task, ANSWER_UNKNOWN);
    if (admin_take(task, "ratio") || admin_take(task, "freeratio"))
        return accept_if(task, take_real(task, &ratio));

    bool is_window = admin_take(task, "window");
    if (!take_u32(task, &number))
        return admin_answer(task, ANSWER_BAD_FORMAT);
    return accept_if(task, is_window || number <= AUTOMOVE_MODE_MAX);
}

enum admin_step admin_tuning_extstore(struct admin_task *task)
{
    static const char *const names[] = {
        "item_size",  "item_age",  "low_ttl",  "recache_rate", "compact_under",
        "drop_under", "max_sleep", "max_frag", "drop_unread",  "free_memchunks",
    };
    double number;

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (admin_take(task, names[i]))
            return accept_if(task, take_real(task, &number));
    }
    return admin_answer(task, ANSWER_UNKNOWN);
}
