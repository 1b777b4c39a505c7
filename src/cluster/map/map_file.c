#include "cluster/map/map_file.h"

#include "cluster/map/map_codec.h"

enum { MAP_FILE_FORMAT = 1 };

static struct buffer encode_contents(const struct map_file *file, const struct map *map)
{
    struct buffer contents = {0};

    encode_u64(&contents, file->node_id);
    if (map != NULL)
        map_encode(&contents, map);
    return contents;
}

static void write_waiting(struct map_file *file)
{
    if (file->waiting == NULL || file->statefile.saving)
        return;

    struct buffer contents = encode_contents(file, file->waiting);
    file->writing = file->waiting;
    file->waiting = NULL;
    statefile_save_later(&file->statefile, buffer_slice(&contents));
    buffer_free(&contents);
}

static void await_room(struct map_file *file, const struct error *error)
{
    if (!file->awaits_room)
        log_warning(file->log, "%s; this node follows no change of the cluster until there is room",
                    error->text);
    file->awaits_room = true;
    if (file->waiting == NULL)
        map_assign(&file->waiting, file->writing);
    map_assign(&file->writing, NULL);
}

static void on_saved(struct statefile *statefile, const struct error *error)
{
    struct map_file *file = CONTAINER_OF(statefile, struct map_file, statefile);

    if (statefile->lacked_room) {
        await_room(file, error);
        return;
    }
    file->awaits_room = false;
    if (error == NULL && file->writing != NULL)
        map_assign(&file->stored, file->writing);
    map_assign(&file->writing, NULL);
    if (error == NULL)
        write_waiting(file);
    file->saved(file, error);
}

void map_file_tick(struct map_file *file)
{
    if (file->awaits_room)
        write_waiting(file);
}

void map_file_put(struct map_file *file, const struct map *map)
{
    map_assign(file->statefile.disk == NULL ? &file->stored : &file->waiting, map);
    write_waiting(file);
}

/* There is nothing to compare: the only other writer of this file is its own node, which retracts
 * the swap before it puts a map of another manager's. */
static void store_swap(struct map_store *store, const struct map *next)
{
    struct map_file *file = CONTAINER_OF(store, struct map_file, store);

    assert(file->swapping_epoch == 0 && next->epoch != 0);
    file->swapping_epoch = next->epoch;
    map_file_put(file, next);
}

static void store_poll(struct map_store *store)
{
    struct map_file *file = CONTAINER_OF(store, struct map_file, store);

    if (file->stored == NULL || file->stored->epoch != file->swapping_epoch)
        return;
    file->swapping_epoch = 0;
    store->events.swapped(store->events.context);
}

void map_file_retract(struct map_file *file)
{
    if (file->swapping_epoch == 0)
        return;
    map_assign(&file->waiting, NULL);
    map_assign(&file->writing, NULL);
    file->swapping_epoch = 0;
}

const struct map *map_file_newest(const struct map_file *file)
{
    if (file->waiting != NULL)
        return file->waiting;
    return file->writing != NULL ? file->writing : file->stored;
}

static bool decode_contents(struct map_file *file, struct slice contents, struct error *error)
{
    struct decoder decoder = {.rest = contents};

    file->node_id = decode_u64(&decoder);
    if (file->node_id == 0)
        return error_set(error, "it has no node id");
    if (!decoder_has_more(&decoder))
        return true;
    file->stored = map_decode(decoder.rest, error);
    return file->stored != NULL;
}

bool map_file_open(struct map_file *file, struct env *env, struct error *error)
{
    struct buffer contents = {0};
    enum statefile_result result = STATEFILE_ABSENT;

    file->log = env->log;
    file->store = (struct map_store){.swap = store_swap, .poll = store_poll};
    file->statefile = (struct statefile){
        .disk = env->disk, .name = "map", .format = MAP_FILE_FORMAT, .saved = on_saved};
    if (env->disk != NULL)
        result = statefile_load(&file->statefile, &contents, error);
    if (result == STATEFILE_ABSENT)
        file->node_id = random_id(&env->random);
    if (result == STATEFILE_LOADED && !decode_contents(file, buffer_slice(&contents), error)) {
        error_wrap(error, "%s/%s", env->disk->path, file->statefile.name);
        result = STATEFILE_FAILED;
    }
    buffer_free(&contents);
    return result != STATEFILE_FAILED;
}

/* Each start makes a lone node's map anew from its options, and no other node has seen it. */
static bool can_do_without_save(const struct map_file *file, const struct map *map)
{
    return file->statefile.lacked_room && file->stored != NULL && map != NULL &&
           map->nodes[0].peer_address[0] == '\0';
}

bool map_file_save(struct map_file *file, const struct map *map, struct error *error)
{
    assert(file->writing == NULL && file->waiting == NULL);

    struct buffer contents = encode_contents(file, map);
    bool saved = file->statefile.disk == NULL ||
                 statefile_save(&file->statefile, buffer_slice(&contents), error) ||
                 can_do_without_save(file, map);

    buffer_free(&contents);
    if (saved)
        map_assign(&file->stored, map);
    return saved;
}

void map_file_close(struct map_file *file)
{
    statefile_abandon(&file->statefile);
    map_release(file->stored);
    map_release(file->writing);
    map_release(file->waiting);
}
