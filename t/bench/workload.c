#include "bench/workload.h"

#include <math.h>

static double draw_fraction(struct workload *workload)
{
    return (double)(random_next(&workload->random) >> 11) * 0x1p-53;
}

static bool happens(struct workload *workload, double share)
{
    return share > 0 && draw_fraction(workload) < share;
}

/* Rejection-inversion (Hörmann and Derflinger): inverts the integral of x^-s, and keeps from each
 * rank's strip just the area that the rank should have. */
static uint64_t draw_zipf(struct workload *workload)
{
    double power = 1 - workload->zipf;
    double low = pow(1.5, power) / power - 1;
    double high = pow((double)workload->key_count + 0.5, power) / power;

    for (;;) {
        double area = low + draw_fraction(workload) * (high - low);
        double rank = fmax(1, round(pow(area * power, 1 / power)));
        if (area >= pow(rank + 0.5, power) / power - pow(rank, -workload->zipf))
            return min_u64((uint64_t)rank, workload->key_count) - 1;
    }
}

static uint64_t draw_key_number(struct workload *workload)
{
    const uint64_t scanned_keys = 100000000000;

    if (workload->fills)
        return workload->requests;
    if (happens(workload, workload->scan_share))
        return workload->key_count + random_below(&workload->random, scanned_keys);
    if (workload->zipf > 0)
        return draw_zipf(workload);
    return random_below(&workload->random, workload->key_count);
}

static struct key draw_key(struct workload *workload)
{
    struct key key = {"key:"};
    uint64_t number = workload->first_key + draw_key_number(workload);

    for (size_t i = KEY_BYTES; i > strlen("key:"); i--, number /= 10)
        key.bytes[i - 1] = (char)('0' + number % 10);
    return key;
}

/* A value is its key, and then noise that no layer can compress. */
static void ask_set(struct workload *workload, struct batch *batch, struct key key,
                    struct buffer *output)
{
    char *value = workload->dialect->set(output, &key, workload->value_bytes);
    uint64_t noise = random_next(&workload->random);

    for (size_t end = workload->value_bytes; end > KEY_BYTES; end -= sizeof noise) {
        noise = noise * 6364136223846793005 + 1;
        memcpy(value + end - sizeof noise, &noise, sizeof noise);
    }
    memcpy(value, key.bytes, KEY_BYTES);
    batch->is_set[batch->key_count] = true;
    batch->keys[batch->key_count++] = key;
}

static void ask_get(struct workload *workload, struct batch *batch, struct buffer *output)
{
    struct key *keys = &batch->keys[batch->key_count];

    batch->is_set[batch->key_count] = false;
    for (size_t i = 0; i < workload->keys_per_get; i++)
        keys[i] = draw_key(workload);
    batch->key_count += workload->keys_per_get;
    workload->dialect->get(output, keys, workload->keys_per_get);
}

bool workload_ask(struct workload *workload, struct batch *batch, struct buffer *output)
{
    batch->key_count = batch->next_key = batch->request_end = 0;
    for (size_t i = 0; i < workload->depth && workload->requests < workload->requests_max; i++) {
        if (batch->missed_count > 0) {
            ask_set(workload, batch, batch->missed[--batch->missed_count], output);
            continue;
        }
        if (workload->fills || happens(workload, workload->set_share))
            ask_set(workload, batch, draw_key(workload), output);
        else
            ask_get(workload, batch, output);
        workload->requests++;
    }
    return batch->key_count > 0;
}

static void miss_next_key(struct workload *workload, struct batch *batch)
{
    if (workload->refills && batch->missed_count < BATCH_KEYS_MAX)
        batch->missed[batch->missed_count++] = batch->keys[batch->next_key];
    workload->misses++;
    batch->next_key++;
}

/* Hits come in the order of their keys, so the keys that one skips have missed. */
static void check_hit(struct workload *workload, struct batch *batch, struct slice value)
{
    bool is_last = workload->keys_per_get == 1 && workload->dialect->hit_ends_single_get;
    size_t end = batch->request_end, found = batch->next_key;

    if (value.length != workload->value_bytes)
        found = end;
    while (found < end && memcmp(value.bytes, batch->keys[found].bytes, KEY_BYTES) != 0)
        found++;
    if (found == end) {
        workload->wrong++;
    } else {
        while (batch->next_key < found)
            miss_next_key(workload, batch);
        workload->hits++;
        batch->next_key++;
    }
    if (is_last) {
        batch->next_key = end;
        batch->request_end = 0;
    }
}

/* A `request_end` of 0 is between requests. */
static void check_answer(struct workload *workload, struct batch *batch, struct answer answer)
{
    bool is_set = batch->request_end == 0 && batch->is_set[batch->next_key];

    if (batch->request_end == 0)
        batch->request_end = batch->next_key + (is_set ? 1 : workload->keys_per_get);
    if (answer.kind == ANSWER_HIT && !is_set) {
        check_hit(workload, batch, answer.value);
        return;
    }
    if (answer.kind == ANSWER_END && !is_set) {
        while (batch->next_key < batch->request_end)
            miss_next_key(workload, batch);
    } else if (answer.kind == ANSWER_STORED && is_set) {
        workload->stored++;
    } else if (answer.kind == ANSWER_ERROR) {
        workload->errors++;
    } else {
        workload->wrong++;
    }
    batch->next_key = batch->request_end;
    batch->request_end = 0;
}

bool workload_check(struct workload *workload, struct batch *batch, struct buffer *input)
{
    while (batch->next_key < batch->key_count || batch->request_end > 0) {
        struct answer answer;
        size_t bytes = workload->dialect->parse(buffer_slice(input), &answer);
        if (bytes == 0)
            return false;
        check_answer(workload, batch, answer);
        buffer_consume(input, bytes);
    }
    workload->wrong += buffer_length(input) > 0;
    return true;
}
