#include "store/recovery/scrub.h"

#include "store/index/index.h"
#include "store/io/lifetime.h"
#include "store/io/verify.h"
#include "store/log/damage.h"
#include "store/space/space.h"

enum {
    SCRUB_FORMAT = 1,
    READ_BYTES = 256 * KIB,
    BURST_MS = 1000, /* credit is kept for no longer than this */
    SAVE_MIN_MS = 10 * 1000,
    SAVE_MAX_MS = 60 * 1000,
    SAVES_IN_A_PASS = 16,
};

static struct volume *volume_of(struct disk_job *job)
{
    return CONTAINER_OF(job, struct scrub, job)->volume;
}

/* The pace. */

static double bytes_in(const struct volume *volume, uint64_t elapsed_ms)
{
    uint64_t bytes = max_u64(volume->usage.log_bytes, volume->stats.scrub.pass_bytes);

    return (double)bytes * (double)elapsed_ms / (double)volume->config.scrub_period_ms;
}

static void earn(struct volume *volume, uint64_t elapsed_ms)
{
    double credit_bytes = volume->scrub->credit_bytes + bytes_in(volume, elapsed_ms);
    double most_bytes = READ_BYTES + bytes_in(volume, BURST_MS);

    volume->scrub->credit_bytes = credit_bytes < most_bytes ? credit_bytes : most_bytes;
}

void scrub_tick(struct volume *volume)
{
    struct scrub *scrub = volume->scrub;

    if (scrub->state == SCRUB_OFF)
        return;
    earn(volume, volume->now_ms - scrub->credited_ms);
    scrub->credited_ms = volume->now_ms;
    scrub->is_due = true;
}

/* The file. */

static void note_saved(struct statefile *file, const struct error *error)
{
    struct volume *volume = CONTAINER_OF(file, struct scrub, file)->volume;

    if (error != NULL)
        log_info(volume->env->log, "%s; a restart would repeat part of the scrub", error->text);
}

static bool save_is_due(const struct volume *volume)
{
    const struct scrub *scrub = volume->scrub;
    uint64_t pause_ms = volume->config.scrub_period_ms / SAVES_IN_A_PASS;

    pause_ms = min_u64(max_u64(pause_ms, SAVE_MIN_MS), SAVE_MAX_MS);
    return scrub->is_unsaved && !scrub->file.saving && volume->segment_count > 0 &&
           !volume->is_stalled &&
           (volume->is_stopping || volume->now_ms >= scrub->saved_ms + pause_ms);
}

static void save(struct volume *volume)
{
    struct scrub *scrub = volume->scrub;
    struct buffer contents = {0};

    encode_u64(&contents, scrub->segment_id);
    encode_u32(&contents, scrub->offset);
    encode_u64(&contents, scrub->end_id);
    encode_u64(&contents, scrub->credit_bytes > 0 ? (uint64_t)scrub->credit_bytes : 0);
    encode_u32(&contents, volume->now);
    encode_u32(&contents, (uint32_t)volume->stats.scrub.ended_at);
    statefile_save_later(&scrub->file, buffer_slice(&contents));
    buffer_free(&contents);
    scrub->is_unsaved = false;
    scrub->saved_ms = volume->now_ms;
}

static bool decode(struct volume *volume, struct slice contents)
{
    struct scrub *scrub = volume->scrub;
    struct decoder in = {.rest = contents};
    uint64_t segment_id = decode_u64(&in);
    uint32_t offset = decode_u32(&in);
    uint64_t end_id = decode_u64(&in);
    uint64_t credit_bytes = decode_u64(&in);
    uint32_t saved_at = decode_u32(&in);
    uint32_t ended_at = decode_u32(&in);

    if (in.failed)
        return false;
    /* The file may be from another moment than the segments, so `offset` is not trusted to be that
     * of a frame: a flaw found from it is looked for again from the segment's beginning. */
    scrub->segment_id = segment_id;
    scrub->offset = scrub->loaded_offset = offset;
    scrub->end_id = min_u64(end_id, volume->next_id);
    scrub->credit_bytes = (double)credit_bytes;
    volume->stats.scrub.ended_at = ended_at;
    /* Credit the downtime too: a small log earns one read in hours, longer than some runs. */
    earn(volume, saved_at < volume->now ? (uint64_t)(volume->now - saved_at) * 1000 : 0);
    return true;
}

void scrub_open(struct volume *volume)
{
    struct scrub *scrub = volume->scrub;
    struct buffer contents = {0};
    struct error error;

    if (volume->config.scrub_period_ms == 0)
        return;
    scrub->volume = volume;
    scrub->state = SCRUB_IDLE;
    scrub->credited_ms = scrub->saved_ms = volume->now_ms;
    scrub->file = (struct statefile){
        .disk = volume->disk, .name = "scrub", .format = SCRUB_FORMAT, .saved = note_saved};

    enum statefile_result result = statefile_load(&scrub->file, &contents, &error);
    if (result == STATEFILE_FAILED)
        log_notice(volume->env->log, "%s; the scrub starts from the beginning", error.text);
    scrub->is_unsaved = result != STATEFILE_LOADED || !decode(volume, buffer_slice(&contents));
    buffer_free(&contents);
}

/* What a job has found. */

static void go_on_from(struct volume *volume, uint32_t offset)
{
    struct scrub *scrub = volume->scrub;

    scrub->is_unsaved |= offset != scrub->offset;
    scrub->offset = offset;
    scrub->state = SCRUB_IDLE;
    segment_unpin(scrub->segment);
    scrub->segment = NULL;
    scrub->is_due = true;
    volume_wake(volume);
}

static void report_value(struct segment *segment, const struct flaw *flaw)
{
    struct found found = {
        .offset = flaw->offset, .hash = flaw->hash, .extent = segment_extent(segment, flaw->hash)};

    /* A store that is loading has no index to ask, and checks its values as they are read. */
    if (found.extent != NULL && !store_is_rebuilding(found.extent->store) &&
        flaw->version >= extent_floor(found.extent) && index_slot_of(segment, &found) != NULL)
        damage_report_value(segment, flaw->offset, found.extent->store, flaw->version);
    else
        damage_announce_harmless(segment->volume, segment->header.id, flaw->offset,
                                 DAMAGED_VALUE "; no item needs it");
}

static void report(struct segment *segment, const struct flaw *flaw)
{
    if (flaw->kind == FLAW_GAP)
        damage_report_gap(segment, flaw->offset,
                          flaw->version != 0 ? flaw->version : segment->last);
    else if (flaw->kind == FLAW_VALUE)
        report_value(segment, flaw);
    else
        damage_announce_harmless(segment->volume, segment->header.id, 0, DAMAGED_HEADER);
}

static void rewrite_work(struct disk_job *job)
{
    struct scrub *scrub = volume_of(job)->scrub;
    struct rewrite rewrite = {.copy_id = scrub->copy_id, .end = scrub->verification.end};

    scrub->result = rewrite_segment(scrub->segment, rewrite);
}

static void rewrite_done(struct disk_job *job)
{
    struct volume *volume = volume_of(job);
    struct scrub *scrub = volume->scrub;
    struct segment *segment = scrub->segment;
    const struct verification *verification = &scrub->verification;

    if (scrub->result == 0) {
        volume->stats.scrub.repairs++;
        damage_announce_harmless(volume, segment->header.id, verification->flaw.offset,
                                 "the device has other bytes than were written; the file has "
                                 "been written again from memory");
    } else if (segment->extent_count > 0) {
        report(segment, &verification->flaw);
    }
    go_on_from(volume, scrub->result == 0 ? verification->end : verification->offset);
}

/* The page cache may still have what the device has lost. That is tried once for a segment. */
static bool may_rewrite(const struct volume *volume, const struct segment *segment)
{
    return segment->state == SEGMENT_CLOSED && segment->size == volume->scrub->verification.end &&
           segment->header.id != volume->scrub->rewritten_id && !volume->is_stopping &&
           segment->size + (uint64_t)volume->space->segment_bytes <= space_free(volume);
}

static void note_flaw(struct volume *volume)
{
    struct scrub *scrub = volume->scrub;

    volume->stats.scrub.damages++;
    if (!may_rewrite(volume, scrub->segment)) {
        report(scrub->segment, &scrub->verification.flaw);
        go_on_from(volume, scrub->verification.offset);
        return;
    }
    scrub->state = SCRUB_REWRITING;
    scrub->rewritten_id = scrub->segment->header.id;
    scrub->copy_id = volume->next_id++;
    scrub->job = (struct disk_job){.work = rewrite_work, .done = rewrite_done};
    volume->disk->submit(volume->disk, &scrub->job);
}

static void read_work(struct disk_job *job)
{
    struct scrub *scrub = volume_of(job)->scrub;

    scrub->result = verify_until(&scrub->verification, scrub->stop);
}

static void read_done(struct disk_job *job)
{
    struct volume *volume = volume_of(job);
    struct scrub *scrub = volume->scrub;
    const struct verification *verification = &scrub->verification;
    bool is_unsure = scrub->offset != 0 && verification->flaw.offset == scrub->loaded_offset;

    if (scrub->result < 0) {
        log_info(volume->env->log, "cannot scrub %s/%s: %s; it will be tried again", volume->path,
                 file_name_of(FILE_SEGMENT, scrub->segment_id).text, strerror(-scrub->result));
        scrub->credit_bytes = 0;
        go_on_from(volume, scrub->offset);
        return;
    }
    scrub->loaded_offset = 0;
    scrub->credit_bytes -= verification->offset - scrub->offset;
    volume->stats.scrub.read_bytes += verification->offset - scrub->offset;
    if (verification->flaw.kind == FLAW_NONE || scrub->segment->extent_count == 0)
        go_on_from(volume, verification->offset);
    else if (is_unsure && verification->flaw.kind == FLAW_GAP)
        go_on_from(volume, 0);
    else
        note_flaw(volume);
}

/* The pass. */

/* How much of a segment the device is known to have been given. */
static uint32_t synced_bytes(const struct segment *segment)
{
    return segment->state == SEGMENT_CLOSED ? segment->size : segment->flush.synced;
}

/* The bytes of a segment that this pass covers, and in `*done` how many of them it has read. */
static uint32_t pass_bytes(const struct scrub *scrub, const struct segment *segment, uint32_t *done)
{
    uint64_t id = segment->header.id;
    uint32_t bytes = id < scrub->end_id ? synced_bytes(segment) : 0;

    *done = id < scrub->segment_id ? bytes : id == scrub->segment_id ? scrub->offset : 0;
    return bytes;
}

/* The segment with the lowest id of which the pass has some left, or NULL. */
static struct segment *find_next(const struct volume *volume)
{
    struct segment *next = NULL;
    uint32_t done;

    EACH_SEGMENT(segment, volume) {
        uint32_t bytes = pass_bytes(volume->scrub, segment, &done);
        if (done < bytes && (next == NULL || segment->header.id < next->header.id))
            next = segment;
    }
    return next;
}

static void update_stats(struct volume *volume)
{
    struct scrub_stats *stats = &volume->stats.scrub;
    uint32_t done;

    stats->pass_bytes = stats->done_bytes = 0;
    EACH_SEGMENT(segment, volume) {
        uint32_t bytes = pass_bytes(volume->scrub, segment, &done);
        stats->pass_bytes += bytes;
        stats->done_bytes += min_u64(done, bytes);
    }
}

static void begin_pass(struct volume *volume)
{
    struct scrub *scrub = volume->scrub;

    if (scrub->segment_id != 0) {
        volume->stats.scrub.passes++;
        volume->stats.scrub.ended_at = volume->now;
        scrub->is_unsaved = true;
    }
    scrub->segment_id = scrub->rewritten_id = 0;
    scrub->offset = scrub->loaded_offset = 0;
    scrub->end_id = volume->next_id;
}

/* Returns whether the pace allows it. */
static bool start_reading(struct volume *volume, struct segment *segment)
{
    struct scrub *scrub = volume->scrub;
    uint32_t offset = segment->header.id == scrub->segment_id ? scrub->offset : 0;
    uint32_t bytes = (uint32_t)min_u64(synced_bytes(segment) - offset, READ_BYTES);

    if (scrub->credit_bytes < bytes)
        return false;
    scrub->state = SCRUB_READING;
    scrub->segment = segment;
    scrub->segment_id = segment->header.id;
    scrub->offset = offset;
    scrub->stop = offset + bytes;
    scrub->verification =
        (struct verification){segment, segment->header.id, offset, synced_bytes(segment), {0}};
    segment_pin(segment);
    scrub->job = (struct disk_job){.work = read_work, .done = read_done};
    volume->disk->submit(volume->disk, &scrub->job);
    return true;
}

bool scrub_step(struct volume *volume)
{
    struct scrub *scrub = volume->scrub;

    if (scrub->state != SCRUB_IDLE)
        return false;
    if (save_is_due(volume))
        save(volume);
    if (!scrub->is_due || volume->is_stopping || volume_is_rebuilding(volume))
        return false;
    scrub->is_due = false;

    struct segment *segment = find_next(volume);
    if (segment == NULL) {
        begin_pass(volume);
        segment = find_next(volume);
    }
    update_stats(volume);
    return segment != NULL && start_reading(volume, segment);
}
