/* The contents are a u32 for each enum map_setting. */
#include "cluster/membership/flags_file.h"

#include "base/codec.h"
#include "base/statefile.h"

static struct statefile file_of(const struct env *env)
{
    return (struct statefile){.disk = env->disk, .name = "flags", .format = 1};
}

/* Returns false if the file is there, and cannot be read. */
static bool load(const struct env *env, struct map_settings *stored)
{
    struct statefile file = file_of(env);
    struct buffer contents = {0};
    struct error error;
    enum statefile_result result = statefile_load(&file, &contents, &error);
    struct decoder decoder = {.rest = buffer_slice(&contents)};

    for (size_t i = 0; i < SETTING_KINDS; i++)
        stored->values[i] = decoder_has_more(&decoder) ? decode_u32(&decoder) : 0;
    buffer_free(&contents);
    return result != STATEFILE_FAILED;
}

struct map_settings flags_file_load(const struct env *env, struct map_settings flags)
{
    struct map_settings stored;

    return load(env, &stored) ? stored : flags;
}

void flags_file_update(const struct env *env, struct map_settings flags)
{
    struct statefile file = file_of(env);
    struct buffer contents = {0};
    struct map_settings stored;
    struct error error;

    if (load(env, &stored) && memcmp(&stored, &flags, sizeof flags) == 0)
        return;
    for (size_t i = 0; i < SETTING_KINDS; i++)
        encode_u32(&contents, flags.values[i]);
    if (!statefile_save(&file, buffer_slice(&contents), &error))
        log_warning(env->log, "%s; it is tried again at the next start", error.text);
    buffer_free(&contents);
}
