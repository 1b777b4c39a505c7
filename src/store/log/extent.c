#include "store/log/extent.h"

#include "base/memory.h"
#include "store/log/state.h"

static void forget_kills(struct claim *claim)
{
    if (claim->kills.memory != NULL)
        buffer_free(&claim->kills);
    claim->killed_bytes = 0;
}

struct claim *claim_add(struct segment *segment, struct store *store, struct span span)
{
    segment->claims =
        memory_resize(segment->claims, segment->claim_count + 1, sizeof(struct claim));

    struct claim *claim = &segment->claims[segment->claim_count++];
    *claim = (struct claim){.store = store, .span = span, .to = UINT64_MAX};
    claim_reset(claim);
    return claim;
}

bool claims_remove(struct segment *segment, struct store *store)
{
    size_t before = segment->claim_count;

    segment->claim_count = 0;
    for (size_t i = 0; i < before; i++) {
        struct claim *claim = &segment->claims[i];
        if (claim->store == store)
            claim_reset(claim);
        else
            segment->claims[segment->claim_count++] = *claim;
    }
    return segment->claim_count < before;
}

struct claim *claim_of_store(const struct segment *segment, const struct store *store)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        if (segment->claims[i].store == store)
            return &segment->claims[i];
    }
    return NULL;
}

bool claims_cover(const struct segment *segment, const struct store *store, uint64_t version)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        if (segment->claims[i].store == store && claim_covers(&segment->claims[i], version))
            return true;
    }
    return false;
}

static void halve(struct segment *segment, size_t position, struct store *upper)
{
    struct claim *high = claim_add(segment, upper, upper->span);
    struct claim *low = &segment->claims[position];
    uint32_t live_bytes = low->accounts.census.live_bytes;

    claim_untrack(low);
    claim_set_live(low, 0);
    low->span = low->store->span;
    low->sweep = SWEEP_NONE;
    low->accounts.estimated |= live_bytes > 0;
    low->accounts.tomb_bytes -= low->accounts.tomb_bytes / 2;

    *high = *low;
    high->store = upper;
    high->span = upper->span;
    claim_set_live(low, live_bytes / 2);
    claim_set_live(high, live_bytes - live_bytes / 2);
}

void claims_split(struct segment *segment, struct store *lower, struct store *upper)
{
    for (size_t i = 0, count = segment->claim_count; i < count; i++) {
        struct claim *claim = &segment->claims[i];
        if (claim->store != lower || span_covers(lower->span, claim->span))
            continue;
        if (span_covers(upper->span, claim->span)) {
            lower->count.bytes -= claim->accounts.census.live_bytes;
            upper->count.bytes += claim->accounts.census.live_bytes;
            claim->store = upper;
        } else {
            halve(segment, i, upper);
        }
    }
}

static size_t count_pairs(const struct segment *a, const struct segment *b,
                          bool (*related)(struct span, struct span))
{
    size_t pairs = 0;

    for (size_t i = 0; i < a->claim_count; i++) {
        for (size_t j = 0; j < b->claim_count; j++)
            pairs += related(a->claims[i].span, b->claims[j].span);
    }
    return pairs;
}

bool claims_overlap(const struct segment *a, const struct segment *b)
{
    return count_pairs(a, b, span_overlaps) > 0;
}

bool claims_match(const struct segment *a, const struct segment *b)
{
    return a->claim_count == b->claim_count && count_pairs(a, b, span_equal) == a->claim_count;
}

uint64_t claims_last(const struct segment *segment)
{
    uint64_t to = 0;

    for (size_t i = 0; i < segment->claim_count; i++)
        to = max_u64(to, segment->claims[i].to);
    return min_u64(to, segment->last);
}

bool claim_has_flushed_entries(const struct segment *segment, const struct claim *claim)
{
    uint64_t floor = claim_floor(claim);

    return (claim->accounts.census.live_bytes > 0 || claim->accounts.estimated) &&
           floor > max_u64(claim->swept, segment->header.first) && claim->swept <= segment->last;
}

void claim_reset(struct claim *claim)
{
    claim_set_live(claim, 0);
    forget_kills(claim);
    *claim = (struct claim){
        .store = claim->store,
        .span = claim->span,
        .from = claim->from,
        .to = claim->to,
        .accounts.first_kill = UINT64_MAX,
    };
}

void claim_set_live(struct claim *claim, uint32_t bytes)
{
    claim->store->count.bytes += (uint64_t)bytes - claim->accounts.census.live_bytes;
    claim->accounts.census.live_bytes = bytes;
}

static bool is_saved(const struct store *store, uint64_t hash)
{
    return store->saving && hash <= store->saved_hash;
}

void claim_add_live(struct claim *claim, uint64_t hash, uint32_t bytes)
{
    claim_set_live(claim, claim->accounts.census.live_bytes + bytes);
    if (is_saved(claim->store, hash))
        claim->unsaved_bytes += bytes;
}

void claim_remove_live(struct claim *claim, uint64_t hash, uint32_t bytes)
{
    uint32_t live_bytes = claim->accounts.census.live_bytes;

    bytes = (uint32_t)min_u64(bytes, live_bytes); /* an estimate may run out */
    claim_set_live(claim, live_bytes - bytes);
    if (is_saved(claim->store, hash))
        claim->unsaved_bytes -= bytes;
}

void census_count_expiry(struct census *census, uint32_t deadline, uint32_t bytes, uint32_t now)
{
    uint32_t lifetime = deadline > now ? deadline - now : 1;
    size_t magnitude = min_size((size_t)(31 - __builtin_clz(lifetime)) / 4, EXPIRY_CLASSES - 1);
    struct expiry *expiry = &census->expiry[magnitude];

    if (expiry->bytes == 0 || deadline < expiry->earliest)
        expiry->earliest = deadline;
    if (expiry->bytes == 0 || deadline > expiry->latest)
        expiry->latest = deadline;
    expiry->bytes += bytes;
}

void claim_count(struct claim *claim, const struct record *record, uint32_t bytes, uint32_t now)
{
    struct accounts *accounts = &claim->accounts;

    if (record->kind == RECORD_DELETE) {
        accounts->tomb_bytes += bytes;
        accounts->last_tomb = max_u64(accounts->last_tomb, record->version);
    } else if (record->kind == RECORD_PUT && record->item.deadline != 0) {
        census_count_expiry(&accounts->census, record->item.deadline, bytes, now);
    }
}

static struct kill kill_at(const struct claim *claim, size_t position)
{
    struct kill kill;

    memcpy(&kill, claim->kills.memory + claim->kills.start + position * sizeof kill, sizeof kill);
    return kill;
}

/* Returns its version. */
static uint64_t forget_oldest_kill(struct claim *claim)
{
    struct kill oldest = kill_at(claim, 0);

    buffer_consume(&claim->kills, sizeof oldest);
    claim->killed_bytes -= oldest.bytes;
    return oldest.version;
}

void claim_note_kill(struct segment *segment, struct claim *claim, struct kill kill)
{
    size_t limit_bytes = segment->volume->space.tracked_kills_max * sizeof kill;

    claim->accounts.first_kill = min_u64(claim->accounts.first_kill, kill.version);
    claim->accounts.last_kill = max_u64(claim->accounts.last_kill, kill.version);
    if (segment->is_input) {
        segment_spare(segment, kill.offset);
        return;
    }
    if (buffer_length(&claim->kills) >= limit_bytes)
        claim->untracked = max_u64(claim->untracked, forget_oldest_kill(claim));
    buffer_append(&claim->kills, (struct slice){(const char *)&kill, sizeof kill});
    claim->killed_bytes += kill.bytes;
}

void claim_note_dead(struct claim *claim, uint64_t version, uint64_t killer_max)
{
    claim->accounts.first_kill = min_u64(claim->accounts.first_kill, version + 1);
    claim->accounts.last_kill = max_u64(claim->accounts.last_kill, killer_max);
    claim->untracked = max_u64(claim->untracked, killer_max);
}

void claim_untrack(struct claim *claim)
{
    claim->untracked = max_u64(claim->untracked, claim->accounts.last_kill);
    forget_kills(claim);
}

void claim_settle(struct claim *claim, uint64_t settled)
{
    if (claim->accounts.last_kill <= settled)
        forget_kills(claim);
    while (buffer_length(&claim->kills) > 0 && kill_at(claim, 0).version <= settled)
        forget_oldest_kill(claim);
}

void claim_spare_kills(struct segment *segment, struct claim *claim)
{
    for (size_t i = 0; i < buffer_length(&claim->kills) / sizeof(struct kill); i++)
        segment_spare(segment, kill_at(claim, i).offset);
}
