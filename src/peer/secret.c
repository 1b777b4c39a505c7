#include "peer/secret.h"

#include <openssl/hmac.h>
#include <pthread.h>

#include "base/memory.h"
#include "base/textfile.h"
#include "net/tls_error.h"
#include "peer/handshake.h"

/* More than the kinds of slip that textfile_find_slip() knows. */
enum { SLIPS_MAX = 16 };

struct secret {
    char *path;
    SSL_CTX *context;
    _Atomic uint64_t generation;

    pthread_mutex_t mutex; /* of all that follows */
    struct keyring keyring;
    bool has_retired; /* the keys that came before the newest */
    struct list watchers;
    /* Other threads keep pointers to remarks, so those for each slip are written only once. */
    struct {
        const char *slip;
        struct secret_remarks remarks;
    } slips[SLIPS_MAX];
    size_t slip_count;
    const struct secret_remarks *remarks;
};

static struct slice without_final_line_ends(struct slice text)
{
    while (text.length > 0 &&
           (text.bytes[text.length - 1] == '\n' || text.bytes[text.length - 1] == '\r'))
        text.length--;
    return text;
}

/* Stray quotes or comments stay part of the secret, since every node may have the same ones. */
static void write_remarks(struct secret_remarks *remarks, const char *path, const char *slip)
{
    const char *separator = slip != NULL ? "; " : "";

    if (slip != NULL)
        error_set(&remarks->doubt, "the cluster secret in %s %s, and every byte counts", path,
                  slip);
    error_set(&remarks->as_caller,
              "it refused this cluster secret%s%s: give every node and subcommand the same "
              "--cluster-secret-file%s",
              separator, remarks->doubt.text,
              slip != NULL ? ""
                           : " (its log tells if its own has stray spaces, quotes or comments)");
    error_set(&remarks->as_listener, "its cluster secret is not the same as this node's%s%s",
              separator, remarks->doubt.text);
}

static void choose_remarks(struct secret *secret, const char *slip)
{
    size_t i = 0;

    while (i < secret->slip_count && secret->slips[i].slip != slip)
        i++;
    assert(i < SLIPS_MAX);
    if (i == secret->slip_count) {
        secret->slips[secret->slip_count++].slip = slip;
        write_remarks(&secret->slips[i].remarks, secret->path, slip);
    }
    secret->remarks = &secret->slips[i].remarks;
}

static bool derive_key(struct slice text, unsigned char *key, struct error *error)
{
    if (text.length < SECRET_MIN_BYTES)
        return error_set(error,
                         "it holds %zu bytes and needs at least %d; make one with "
                         "`openssl rand -hex 32`",
                         text.length, SECRET_MIN_BYTES);
    if (HMAC(EVP_sha256(), SECRET_KEY_NAME, sizeof SECRET_KEY_NAME - 1,
             (const unsigned char *)text.bytes, text.length, key, NULL) == NULL)
        return error_set(error, "cannot derive a key: %s", tls_take_error());
    return true;
}

static void announce_change(struct secret *secret)
{
    atomic_fetch_add(&secret->generation, 1);
    LIST_EACH(entry, &secret->watchers)
        doorbell_ring(CONTAINER_OF(entry, struct secret_watcher, entry)->doorbell);
}

static bool make_newest(struct secret *secret, const unsigned char *key, const char *slip,
                        struct error *error)
{
    if (secret->keyring.count > 0 && keyring_find(&secret->keyring, key) == 0)
        return true;
    if (!keyring_put_first(&secret->keyring, key))
        return error_set(error,
                         "%d secrets are accepted already; first load the one that the other "
                         "nodes have",
                         SECRET_KEYS_MAX);
    secret->has_retired = false;
    choose_remarks(secret, slip);
    announce_change(secret);
    return true;
}

bool secret_reload(struct secret *secret, struct error *error)
{
    unsigned char key[SECRET_KEY_BYTES];
    struct textfile file;
    bool loaded = textfile_read(&file, secret->path, SECRET_MAX_BYTES, error);
    struct slice text = without_final_line_ends(file.text);

    loaded = loaded && derive_key(text, key, error);
    pthread_mutex_lock(&secret->mutex);
    loaded = loaded && make_newest(secret, key, textfile_find_slip(text), error);
    pthread_mutex_unlock(&secret->mutex);
    textfile_free(&file);
    OPENSSL_cleanse(key, sizeof key);
    return loaded || error_wrap(error, "cannot use the cluster secret in %s", secret->path);
}

struct secret *secret_load(const char *path, struct error *error)
{
    struct secret *secret = memory_zeroed(1, sizeof *secret);

    secret->path = memory_copy_string(path);
    pthread_mutex_init(&secret->mutex, NULL);
    list_init(&secret->watchers);
    secret->context = handshake_new_context(error);
    if (secret->context != NULL && secret_reload(secret, error))
        return secret;
    secret_free(secret);
    return NULL;
}

void secret_free(struct secret *secret)
{
    if (secret == NULL)
        return;
    assert(list_is_empty(&secret->watchers));
    SSL_CTX_free(secret->context);
    OPENSSL_cleanse(&secret->keyring, sizeof secret->keyring);
    pthread_mutex_destroy(&secret->mutex);
    free(secret->path);
    free(secret);
}

void secret_inherit(struct secret *secret, struct slice sealed_keys)
{
    pthread_mutex_lock(&secret->mutex);
    if (!secret->has_retired && keyring_unseal(&secret->keyring, sealed_keys))
        announce_change(secret);
    pthread_mutex_unlock(&secret->mutex);
}

bool secret_retire(struct secret *secret, uint64_t generation)
{
    pthread_mutex_lock(&secret->mutex);
    bool retires = generation == secret_generation(secret);
    if (retires) {
        OPENSSL_cleanse(secret->keyring.keys + 1, (size_t)(SECRET_KEYS_MAX - 1) * SECRET_KEY_BYTES);
        secret->keyring.count = 1;
        secret->has_retired = true;
        announce_change(secret);
    }
    pthread_mutex_unlock(&secret->mutex);
    return retires;
}

uint64_t secret_generation(const struct secret *secret)
{
    return atomic_load_explicit(&secret->generation, memory_order_acquire);
}

uint64_t secret_get_keys(struct secret *secret, struct keyring *keyring)
{
    pthread_mutex_lock(&secret->mutex);
    uint64_t generation = secret_generation(secret);
    *keyring = secret->keyring;
    pthread_mutex_unlock(&secret->mutex);
    return generation;
}

size_t secret_derive(struct secret *secret, const char *purpose,
                     unsigned char keys[SECRET_KEYS_MAX][SECRET_KEY_BYTES])
{
    pthread_mutex_lock(&secret->mutex);
    size_t count = secret->keyring.count;
    for (size_t i = 0; i < count; i++)
        keyring_derive(&secret->keyring, i, purpose, keys[i]);
    pthread_mutex_unlock(&secret->mutex);
    return count;
}

void secret_watch(struct secret *secret, struct secret_watcher *watcher)
{
    pthread_mutex_lock(&secret->mutex);
    list_append(&secret->watchers, &watcher->entry);
    pthread_mutex_unlock(&secret->mutex);
}

void secret_unwatch(struct secret *secret, struct secret_watcher *watcher)
{
    pthread_mutex_lock(&secret->mutex);
    list_remove(&watcher->entry);
    pthread_mutex_unlock(&secret->mutex);
}

const struct secret_remarks *secret_remarks(struct secret *secret)
{
    pthread_mutex_lock(&secret->mutex);
    const struct secret_remarks *remarks = secret->remarks;
    pthread_mutex_unlock(&secret->mutex);
    return remarks;
}

SSL_CTX *secret_context(const struct secret *secret)
{
    return secret->context;
}
