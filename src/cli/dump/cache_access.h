/* The options by which `fawnd dump` and `fawnd load` get into a server. */
#pragma once

#include <openssl/ssl.h>

#include "base/textfile.h"
#include "cli/subcommand.h"

extern const struct subcommand_option cache_option_auth_file;
extern const struct subcommand_option cache_option_tls;
extern const struct subcommand_option cache_option_tls_ca_file;
extern const struct subcommand_option cache_option_tls_cert_file;
extern const struct subcommand_option cache_option_tls_key_file;
extern const struct subcommand_option cache_option_timeout;

#define CACHE_OPTIONS                                                                              \
    &cache_option_auth_file, &cache_option_tls, &cache_option_tls_ca_file,                         \
        &cache_option_tls_cert_file, &cache_option_tls_key_file, &cache_option_timeout

struct cache_access {
    SSL_CTX *tls;      /* or NULL */
    struct slice user; /* empty without a login */
    struct slice password;
    uint32_t timeout_ms;
    struct textfile auth_file;
};

/* Reads the files that the options name. Close it whatever the result. */
bool cache_access_open(struct cache_access *access, const struct invocation *invocation,
                       struct error *error);
void cache_access_close(struct cache_access *access);

/* Says that the server refused the login, and what looks amiss in the password. Returns false. */
bool cache_access_blame_login(const struct cache_access *access, struct error *error);
