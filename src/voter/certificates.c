#include "voter/certificates.h"

#include <inttypes.h>
#include <openssl/pem.h>
#include <openssl/rand.h>
#include <openssl/x509v3.h>
#include <pthread.h>

#include "base/hash.h"
#include "base/memory.h"
#include "net/tls_error.h"

enum { SIGNERS_MAX = 2 * SECRET_KEYS_MAX };

/* The seeds of the authorities' keys, newest first. */
struct signers {
    unsigned char seeds[SIGNERS_MAX][SECRET_KEY_BYTES];
    size_t count;
    size_t trusted_count; /* the rest are of secrets that have been retired */
};

struct credentials {
    SSL_CTX *context;
    BIO *authorities;
    BIO *identity;
};

struct certificates {
    struct secret *secret;
    uint64_t generation; /* of the secret */
    char *host;
    EVP_PKEY *key;
    struct signers signers;
    pthread_mutex_t mutex; /* guards the replacement of `credentials` */
    struct credentials credentials;
};

/* An authority's name holds a digest of its public key, so that no two have the same. */
static bool set_name(X509_NAME *name, const EVP_PKEY *key)
{
    unsigned char bytes[SECRET_KEY_BYTES];
    size_t length = sizeof bytes;
    char text[32];

    if (EVP_PKEY_get_raw_public_key(key, bytes, &length) != 1)
        return false;
    (void)snprintf(text, sizeof text, "fawnd %016" PRIx64,
                   hash_checksum(0, (struct slice){(const char *)bytes, length}));
    return X509_NAME_add_entry_by_txt(name, "O", MBSTRING_ASC, (const unsigned char *)text, -1, -1,
                                      0) == 1;
}

static bool extend(X509 *certificate, int kind, const char *value)
{
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, NULL, kind, value);
    bool added = extension != NULL && X509_add_ext(certificate, extension, -1) == 1;

    X509_EXTENSION_free(extension);
    return added;
}

static bool describe_subject(X509 *certificate, const char *host)
{
    if (host == NULL)
        return extend(certificate, NID_basic_constraints, "critical,CA:TRUE") &&
               extend(certificate, NID_key_usage, "critical,keyCertSign");

    ASN1_OCTET_STRING *number = a2i_IPADDRESS(host);
    struct error name;
    error_set(&name, "%s:%s", number != NULL ? "IP" : "DNS", host);
    ASN1_OCTET_STRING_free(number);
    return extend(certificate, NID_key_usage, "critical,digitalSignature") &&
           extend(certificate, NID_ext_key_usage, "serverAuth,clientAuth") &&
           extend(certificate, NID_subject_alt_name, name.text);
}

/* A certificate for that host or, if it is NULL, for an authority. Returns NULL on failure. */
static X509 *issue(EVP_PKEY *subject, const char *host, EVP_PKEY *issuer)
{
    X509 *certificate = X509_new();

    if (certificate != NULL && subject != NULL && issuer != NULL &&
        X509_set_version(certificate, 2) &&
        ASN1_INTEGER_set(X509_get_serialNumber(certificate), 1) &&
        ASN1_TIME_set_string_X509(X509_getm_notBefore(certificate), "19600101000000Z") &&
        ASN1_TIME_set_string_X509(X509_getm_notAfter(certificate), "99991231235959Z") &&
        set_name(X509_get_subject_name(certificate), subject) &&
        set_name(X509_get_issuer_name(certificate), issuer) &&
        X509_set_pubkey(certificate, subject) && describe_subject(certificate, host) &&
        X509_sign(certificate, issuer, NULL) > 0)
        return certificate;
    X509_free(certificate);
    return NULL;
}

static EVP_PKEY *signer_key(const struct signers *signers, size_t position)
{
    return EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, signers->seeds[position],
                                        SECRET_KEY_BYTES);
}

static bool add_own(struct credentials *credentials, EVP_PKEY *key, const char *host,
                    EVP_PKEY *newest)
{
    X509 *certificate = issue(key, host, newest);
    bool added = certificate != NULL &&
                 SSL_CTX_use_certificate(credentials->context, certificate) == 1 &&
                 SSL_CTX_use_PrivateKey(credentials->context, key) == 1 &&
                 PEM_write_bio_PrivateKey(credentials->identity, key, NULL, NULL, 0, NULL, NULL) &&
                 PEM_write_bio_X509(credentials->identity, certificate);

    X509_free(certificate);
    return added;
}

static bool add_authority(struct credentials *credentials, EVP_PKEY *key)
{
    X509 *certificate = issue(key, NULL, key);
    bool added = certificate != NULL &&
                 X509_STORE_add_cert(SSL_CTX_get_cert_store(credentials->context), certificate) &&
                 PEM_write_bio_X509(credentials->authorities, certificate);

    X509_free(certificate);
    return added;
}

static bool add_cross_certificate(struct credentials *credentials, EVP_PKEY *newest,
                                  EVP_PKEY *earlier)
{
    X509 *certificate = issue(newest, NULL, earlier);
    bool added = certificate != NULL &&
                 SSL_CTX_add1_chain_cert(credentials->context, certificate) == 1 &&
                 PEM_write_bio_X509(credentials->identity, certificate);

    X509_free(certificate);
    return added;
}

static bool fill_credentials(struct credentials *credentials,
                             const struct certificates *certificates)
{
    const struct signers *signers = &certificates->signers;
    EVP_PKEY *newest = signer_key(signers, 0);
    bool is_made = add_own(credentials, certificates->key, certificates->host, newest);

    for (size_t i = 0; is_made && i < signers->count; i++) {
        EVP_PKEY *key = signer_key(signers, i);

        is_made = (i >= signers->trusted_count || add_authority(credentials, key)) &&
                  (i == 0 || add_cross_certificate(credentials, newest, key));
        EVP_PKEY_free(key);
    }
    EVP_PKEY_free(newest);
    SSL_CTX_set_min_proto_version(credentials->context, TLS1_2_VERSION);
    SSL_CTX_set_verify(credentials->context, SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_mode(credentials->context, SSL_MODE_NO_AUTO_CHAIN);
    return is_made;
}

static void free_credentials(struct credentials *credentials)
{
    SSL_CTX_free(credentials->context);
    BIO_free(credentials->authorities);
    BIO_free(credentials->identity);
}

static bool has_seed(const struct signers *signers, const unsigned char *seed)
{
    for (size_t i = 0; i < signers->count; i++)
        if (memcmp(signers->seeds[i], seed, SECRET_KEY_BYTES) == 0)
            return true;
    return false;
}

static void update_signers(struct signers *signers, struct secret *secret)
{
    struct signers next = {.count = 1};

    if (secret != NULL)
        next.count = secret_derive(secret, "voters' authority", next.seeds);
    next.trusted_count = next.count;
    for (size_t i = 0; i < signers->count && next.count < SIGNERS_MAX; i++)
        if (!has_seed(&next, signers->seeds[i]))
            memcpy(next.seeds[next.count++], signers->seeds[i], SECRET_KEY_BYTES);
    *signers = next;
    OPENSSL_cleanse(&next, sizeof next);
}

/* On failure the earlier credentials stay. */
static bool renew(struct certificates *certificates)
{
    uint64_t generation =
        certificates->secret == NULL ? 0 : secret_generation(certificates->secret);
    struct credentials fresh = {SSL_CTX_new(TLS_client_method()), BIO_new(BIO_s_mem()),
                                BIO_new(BIO_s_secmem())};

    update_signers(&certificates->signers, certificates->secret);
    if (fresh.context == NULL || fresh.authorities == NULL || fresh.identity == NULL ||
        !fill_credentials(&fresh, certificates)) {
        free_credentials(&fresh);
        return false;
    }
    pthread_mutex_lock(&certificates->mutex);
    free_credentials(&certificates->credentials);
    certificates->credentials = fresh;
    pthread_mutex_unlock(&certificates->mutex);
    certificates->generation = generation;
    return true;
}

/* Returns NULL on failure. */
static EVP_PKEY *make_key(void)
{
    unsigned char seed[SECRET_KEY_BYTES];
    EVP_PKEY *key = RAND_priv_bytes(seed, sizeof seed) == 1
                        ? EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, seed, sizeof seed)
                        : NULL;

    OPENSSL_cleanse(seed, sizeof seed);
    return key;
}

struct certificates *certificates_open(struct secret *secret, const char *host, struct error *error)
{
    struct certificates *certificates = memory_zeroed(1, sizeof *certificates);

    certificates->secret = secret;
    certificates->host = memory_copy_string(host);
    certificates->key = make_key();
    pthread_mutex_init(&certificates->mutex, NULL);
    if (renew(certificates))
        return certificates;
    error_set(error, "cannot make certificates for the voters' etcd: %s", tls_take_error());
    certificates_free(certificates);
    return NULL;
}

void certificates_free(struct certificates *certificates)
{
    if (certificates == NULL)
        return;
    free_credentials(&certificates->credentials);
    EVP_PKEY_free(certificates->key);
    OPENSSL_cleanse(&certificates->signers, sizeof certificates->signers);
    pthread_mutex_destroy(&certificates->mutex);
    free(certificates->host);
    free(certificates);
}

/* The server's name is not checked: whoever has a certificate has the secret, and so any name. */
SSL *certificates_new_session(struct certificates *certificates)
{
    pthread_mutex_lock(&certificates->mutex);
    SSL *session = SSL_new(certificates->credentials.context);
    pthread_mutex_unlock(&certificates->mutex);
    if (session != NULL)
        SSL_set_connect_state(session);
    return session;
}

bool certificates_refresh(struct certificates *certificates)
{
    return certificates->secret != NULL &&
           secret_generation(certificates->secret) != certificates->generation &&
           renew(certificates);
}

static struct slice contents(BIO *memory)
{
    char *bytes = NULL;
    long length = BIO_get_mem_data(memory, &bytes);

    return (struct slice){bytes, (size_t)length};
}

struct slice certificates_authorities(const struct certificates *certificates)
{
    return contents(certificates->credentials.authorities);
}

struct slice certificates_identity(const struct certificates *certificates)
{
    return contents(certificates->credentials.identity);
}
