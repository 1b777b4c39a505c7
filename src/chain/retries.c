#include "chain/retries.h"

#include "base/memory.h"

enum { RETRIES_IDLE_SECONDS = 300, ANSWER_MIN_BYTES = 20 };

/* A failover retries all of a front's open writes at once, so each must be found without a scan.
 * This hash table is made only when one is looked for. Offsets count from where the answers began
 * at that moment. */
struct answer_index {
    size_t *slots; /* an answer's offset plus one, or 0 */
    size_t slot_count;
    size_t dropped_bytes; /* the offset of the first answer that is still kept */
    size_t indexed_bytes;
};

struct retries_front {
    uint64_t id;
    uint64_t first_number; /* of the first write seen, since the front may have been dropped once */
    uint64_t lowest_open;
    uint64_t highest_retry; /* a first attempt above it cannot have been overtaken by its retry */
    uint32_t sent_at;
    uint32_t idle_seconds;
    struct buffer answers; /* number, version and reply of each, as they came */
    struct answer_index index;
};

static void encode_answer(struct buffer *out, uint64_t number, const struct retry_answer *answer)
{
    encode_u64(out, number);
    encode_u64(out, answer->version);
    encode_slice(out, answer->reply);
}

static bool next_answer(struct decoder *in, uint64_t *number, struct retry_answer *answer)
{
    *number = decode_u64(in);
    answer->version = decode_u64(in);
    answer->reply = decode_slice(in);
    return !in->failed;
}

/* Where the front is, or belongs. */
static size_t position_of(const struct retries *retries, uint64_t id)
{
    size_t low = 0;

    for (size_t high = retries->front_count; low < high;) {
        size_t middle = (low + high) / 2;
        if (retries->fronts[middle].id < id)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct retries_front *find_front(const struct retries *retries, uint64_t id)
{
    size_t position = position_of(retries, id);

    if (position < retries->front_count && retries->fronts[position].id == id)
        return &retries->fronts[position];
    return NULL;
}

static struct retries_front *add_front(struct retries *retries, struct retries_front front)
{
    size_t position = position_of(retries, front.id);

    retries->fronts = memory_resize(retries->fronts, retries->front_count + 1, sizeof front);
    memmove(retries->fronts + position + 1, retries->fronts + position,
            (retries->front_count++ - position) * sizeof front);
    retries->fronts[position] = front;
    return &retries->fronts[position];
}

static void drop_index(struct retries_front *front)
{
    free(front->index.slots);
    front->index = (struct answer_index){0};
}

void retries_free(struct retries *retries)
{
    for (size_t i = 0; i < retries->front_count; i++) {
        drop_index(&retries->fronts[i]);
        buffer_free(&retries->fronts[i].answers);
    }
    free(retries->fronts);
    *retries = (struct retries){0};
}

static size_t first_slot(const struct answer_index *index, uint64_t number)
{
    return (size_t)(number * UINT64_C(0x9e3779b97f4a7c15) >> 32) % index->slot_count;
}

static struct decoder answers_from(const struct retries_front *front, size_t offset)
{
    struct decoder in = {.rest = buffer_slice(&front->answers)};

    (void)decode_bytes(&in, offset - front->index.dropped_bytes);
    return in;
}

/* Keeps it at most half full. */
static void update_index(struct retries_front *front)
{
    struct answer_index *index = &front->index;
    size_t kept_bytes = buffer_length(&front->answers);
    struct retry_answer answer;
    uint64_t number;

    if (index->slot_count <= (index->dropped_bytes + kept_bytes) / ANSWER_MIN_BYTES * 2) {
        drop_index(front);
        index->slot_count = kept_bytes / ANSWER_MIN_BYTES * 3 + 1;
        index->slots = memory_zeroed(index->slot_count, sizeof *index->slots);
    }
    index->indexed_bytes = max_size(index->indexed_bytes, index->dropped_bytes);

    struct decoder in = answers_from(front, index->indexed_bytes);
    while (next_answer(&in, &number, &answer)) {
        size_t slot = first_slot(index, number);
        while (index->slots[slot] != 0)
            slot = (slot + 1) % index->slot_count;
        index->slots[slot] = index->indexed_bytes + 1;
        index->indexed_bytes = index->dropped_bytes + kept_bytes - in.rest.length;
    }
}

static bool find_answer(struct retries_front *front, uint64_t wanted,
                        const struct retry_filter *filter, struct retry_answer *answer)
{
    const struct answer_index *index = &front->index;
    uint64_t number;

    update_index(front);
    for (size_t slot = first_slot(index, wanted); index->slots[slot] != 0;
         slot = (slot + 1) % index->slot_count) {
        if (index->slots[slot] <= index->dropped_bytes)
            continue;
        struct decoder in = answers_from(front, index->slots[slot] - 1);
        if (next_answer(&in, &number, answer) && number == wanted &&
            (filter == NULL || filter->accepts(filter->context, answer->reply)))
            return true;
    }
    return false;
}

static bool has_head(const uint64_t heads[RETRIES_HEADS_MAX], uint64_t process_id)
{
    for (size_t i = 0; i < RETRIES_HEADS_MAX; i++) {
        if (heads[i] == process_id)
            return process_id != 0;
    }
    return false;
}

void retries_add_head(struct retries *retries, uint64_t process_id)
{
    if (has_head(retries->heads, process_id))
        return;
    memmove(retries->heads + 1, retries->heads, sizeof retries->heads - sizeof *retries->heads);
    retries->heads[0] = process_id;
}

static bool would_remember(const struct retries *retries, const struct retries_front *front,
                           const struct origin *origin)
{
    if ((front == NULL || origin->number < front->first_number) && retries->forgotten_at != 0 &&
        origin->sent_at <= retries->forgotten_at)
        return false;
    if (origin->first_version == retries->since_version)
        return has_head(retries->heads, origin->first_process);
    return origin->first_version > retries->since_version;
}

enum retry_verdict retries_find(struct retries *retries, const struct origin *origin,
                                const struct retry_filter *filter, struct retry_answer *answer)
{
    struct retries_front *front = find_front(retries, origin->front_id);
    bool is_retry = origin->first_version != 0;

    if (front != NULL && origin->number < front->lowest_open)
        return RETRY_UNKNOWN;
    if (front != NULL && (is_retry || origin->number <= front->highest_retry) &&
        find_answer(front, origin->number, filter, answer))
        return RETRY_ANSWERED;
    return !is_retry || would_remember(retries, front, origin) ? RETRY_NEW : RETRY_UNKNOWN;
}

size_t retries_bytes(const struct retries *retries)
{
    size_t bytes = 0;

    for (size_t i = 0; i < retries->front_count; i++)
        bytes += buffer_length(&retries->fronts[i].answers);
    return bytes;
}

static void drop_closed_answers(struct retries_front *front)
{
    struct decoder in = {.rest = buffer_slice(&front->answers)};
    size_t kept = in.rest.length;
    struct retry_answer answer;
    uint64_t number;

    while (next_answer(&in, &number, &answer) && number < front->lowest_open)
        kept = in.rest.length;

    size_t closed_bytes = buffer_length(&front->answers) - kept;
    buffer_consume(&front->answers, closed_bytes);
    front->index.dropped_bytes += closed_bytes;
}

/* A front that is new to the table has no first number until one of its writes is added. */
static struct retries_front *update_front(struct retries *retries, const struct origin *origin)
{
    struct retries_front *front = find_front(retries, origin->front_id);

    if (front == NULL) {
        front = add_front(
            retries, (struct retries_front){.id = origin->front_id, .first_number = UINT64_MAX});
    }
    if (origin->lowest_open > front->lowest_open) {
        front->lowest_open = origin->lowest_open;
        drop_closed_answers(front);
    }
    return front;
}

void retries_close_earlier(struct retries *retries, const struct origin *origin)
{
    update_front(retries, origin);
}

void retries_add(struct retries *retries, const struct origin *origin,
                 const struct retry_answer *answer)
{
    struct retries_front *front = update_front(retries, origin);

    if (front->first_number == UINT64_MAX)
        front->first_number = origin->number;
    if (origin->first_version != 0)
        front->highest_retry = max_u64(front->highest_retry, origin->number);
    front->sent_at = (uint32_t)max_u64(front->sent_at, origin->sent_at);
    front->idle_seconds = 0;
    encode_answer(&front->answers, origin->number, answer);
}

void retries_age(struct retries *retries)
{
    size_t kept = 0;

    for (size_t i = 0; i < retries->front_count; i++) {
        struct retries_front *front = &retries->fronts[i];
        drop_index(front);
        if (++front->idle_seconds < RETRIES_IDLE_SECONDS) {
            retries->fronts[kept++] = *front;
            continue;
        }
        retries->forgotten_at = (uint32_t)max_u64(retries->forgotten_at, front->sent_at);
        buffer_free(&front->answers);
    }
    retries->front_count = kept;
}

static void encode_front(struct buffer *out, const struct retries_front *front, uint64_t last)
{
    struct decoder in = {.rest = buffer_slice(&front->answers)};
    struct buffer answers = {0};
    struct retry_answer answer;
    uint64_t number;

    while (next_answer(&in, &number, &answer)) {
        if (answer.version <= last)
            encode_answer(&answers, number, &answer);
    }
    encode_u64(out, front->id);
    encode_u64(out, front->first_number);
    encode_u64(out, front->lowest_open);
    encode_u64(out, front->highest_retry);
    encode_u32(out, front->sent_at);
    encode_u32(out, front->idle_seconds);
    encode_slice(out, buffer_slice(&answers));
    buffer_free(&answers);
}

void retries_encode(struct buffer *out, const struct retries *retries, uint64_t last)
{
    encode_u64(out, retries->since_version);
    for (size_t i = 0; i < RETRIES_HEADS_MAX; i++)
        encode_u64(out, retries->heads[i]);
    encode_u32(out, retries->forgotten_at);
    encode_u32(out, (uint32_t)retries->front_count);
    for (size_t i = 0; i < retries->front_count; i++)
        encode_front(out, &retries->fronts[i], last);
}

static void decode_front(struct decoder *in, struct retries *retries)
{
    struct retries_front other = {.id = decode_u64(in)};

    other.first_number = decode_u64(in);
    other.lowest_open = decode_u64(in);
    other.highest_retry = decode_u64(in);
    other.sent_at = decode_u32(in);
    other.idle_seconds = decode_u32(in);

    struct retries_front *front = find_front(retries, other.id);
    if (front == NULL)
        front = add_front(retries, other);
    front->first_number = max_u64(front->first_number, other.first_number);
    front->lowest_open = min_u64(front->lowest_open, other.lowest_open);
    front->highest_retry = max_u64(front->highest_retry, other.highest_retry);
    front->sent_at = (uint32_t)max_u64(front->sent_at, other.sent_at);
    front->idle_seconds = (uint32_t)min_u64(front->idle_seconds, other.idle_seconds);
    buffer_append(&front->answers, decode_slice(in));
}

void retries_decode(struct decoder *in, struct retries *retries)
{
    uint64_t version = decode_u64(in);
    uint64_t heads[RETRIES_HEADS_MAX];

    for (size_t i = 0; i < RETRIES_HEADS_MAX; i++)
        heads[i] = decode_u64(in);
    for (size_t i = 0; i < RETRIES_HEADS_MAX && version >= retries->since_version; i++) {
        if (version > retries->since_version)
            retries->heads[i] = heads[i];
        else if (!has_head(heads, retries->heads[i]))
            retries->heads[i] = 0;
    }
    retries->since_version = max_u64(retries->since_version, version);
    retries->forgotten_at = (uint32_t)max_u64(retries->forgotten_at, decode_u32(in));
    for (uint32_t count = decode_u32(in); count > 0 && !in->failed; count--)
        decode_front(in, retries);
}

static void include_up_to(struct retries *retries, const struct retries *other, uint64_t last)
{
    struct buffer encoded = {0};

    retries_encode(&encoded, other, last);
    retries_decode(&(struct decoder){.rest = buffer_slice(&encoded)}, retries);
    buffer_free(&encoded);
}

void retries_include(struct retries *retries, const struct retries *other)
{
    include_up_to(retries, other, UINT64_MAX);
}

void retries_cut(struct retries *retries, uint64_t last)
{
    struct retries kept = {0};

    include_up_to(&kept, retries, last);
    retries_free(retries);
    *retries = kept;
}

void retries_restart(struct retries *retries, uint64_t chain_version)
{
    retries_free(retries);
    retries->since_version = chain_version;
}
