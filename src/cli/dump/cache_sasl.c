#include "cli/dump/cache_sasl.h"

#ifdef HAVE_SASL

#include <sasl/sasl.h>

#include "cli/dump/cache_packet.h"
#include "proto/words.h"

enum { EXCHANGE_MAX_STEPS = 8 };

/* The strongest first. Only the last two show the password to the network. */
static const char *const MECHANISMS[] = {
    "SCRAM-SHA-512", "SCRAM-SHA-256", "SCRAM-SHA-1", "DIGEST-MD5", "CRAM-MD5", "PLAIN", "LOGIN",
};

enum outcome {
    OUTCOME_UNUSABLE, /* the server does not offer the mechanism, or its module is not here */
    OUTCOME_REFUSED,
    OUTCOME_ACCEPTED,
    OUTCOME_FAILED, /* the error says why, and the link is of no more use */
};

struct login {
    struct cache_link *link;
    struct error *error;
    struct buffer offered;
    struct buffer user; /* these two end in a NUL */
    struct buffer password;
};

static void answer_prompts(const struct login *login, sasl_interact_t *prompts)
{
    for (; prompts->id != SASL_CB_LIST_END; prompts++) {
        const char *text = prompts->id == SASL_CB_AUTHNAME ? login->user.memory
                           : prompts->id == SASL_CB_PASS   ? login->password.memory
                                                           : "";
        prompts->result = text;
        prompts->len = (unsigned)strlen(text);
    }
}

/* Works out what to send: the first message, or else the answer to `challenge`. */
static bool compose(const struct login *login, sasl_conn_t *client, const char *mechanism,
                    const struct slice *challenge, struct slice *message)
{
    sasl_interact_t *prompts = NULL;
    const char *bytes = NULL;
    unsigned length = 0;
    int result;

    do {
        if (prompts != NULL)
            answer_prompts(login, prompts);
        result = challenge == NULL
                     ? sasl_client_start(client, mechanism, &prompts, &bytes, &length, NULL)
                     : sasl_client_step(client, challenge->bytes, (unsigned)challenge->length,
                                        &prompts, &bytes, &length);
    } while (result == SASL_INTERACT);
    *message = length == 0 ? SLICE("") : (struct slice){bytes, length};
    return result == SASL_OK || result == SASL_CONTINUE;
}

static enum outcome exchange(const struct login *login, sasl_conn_t *client, const char *mechanism)
{
    struct slice challenge;

    for (size_t step = 0; step < EXCHANGE_MAX_STEPS; step++) {
        struct cache_packet packet = {.opcode = step == 0 ? OPCODE_SASL_START : OPCODE_SASL_STEP,
                                      .key = slice_of_string(mechanism)};

        if (!compose(login, client, mechanism, step == 0 ? NULL : &challenge, &packet.value))
            return step == 0 ? OUTCOME_UNUSABLE : OUTCOME_REFUSED;
        if (!cache_packet_call(login->link, &packet, login->error))
            return OUTCOME_FAILED;
        if (packet.status != BINARY_LOGIN_CONTINUES)
            return packet.status == BINARY_OK ? OUTCOME_ACCEPTED : OUTCOME_REFUSED;
        challenge = packet.value;
    }
    return OUTCOME_REFUSED;
}

static bool is_offered(const struct login *login, const char *mechanism)
{
    struct slice rest = buffer_slice(&login->offered);

    for (struct slice word; (word = word_next(&rest)).length > 0;) {
        if (slice_equal(word, slice_of_string(mechanism)))
            return true;
    }
    return false;
}

static enum outcome try_mechanism(const struct login *login, const char *mechanism)
{
    /* A callback without a function makes the library ask by a prompt. */
    static const sasl_callback_t prompted[] = {{.id = SASL_CB_AUTHNAME},
                                               {.id = SASL_CB_USER},
                                               {.id = SASL_CB_PASS},
                                               {.id = SASL_CB_LIST_END}};
    /* The binary protocol cannot carry a security layer. */
    const sasl_security_properties_t properties = {.max_ssf = 0};
    sasl_conn_t *client = NULL;
    enum outcome outcome = OUTCOME_UNUSABLE;

    /* Servers check the name of the service, but not that of the host. */
    if (is_offered(login, mechanism) &&
        sasl_client_new("memcached", "localhost", NULL, NULL, prompted, 0, &client) == SASL_OK &&
        sasl_setprop(client, SASL_SEC_PROPS, &properties) == SASL_OK)
        outcome = exchange(login, client, mechanism);
    sasl_dispose(&client);
    return outcome;
}

static bool try_mechanisms(const struct login *login, const struct cache_access *access)
{
    struct slice offered = buffer_slice(&login->offered);
    bool was_refused = false;

    for (size_t i = 0; i < COUNT_OF(MECHANISMS); i++) {
        enum outcome outcome = try_mechanism(login, MECHANISMS[i]);

        if (outcome == OUTCOME_ACCEPTED || outcome == OUTCOME_FAILED)
            return outcome == OUTCOME_ACCEPTED;
        was_refused |= outcome == OUTCOME_REFUSED;
    }
    if (was_refused)
        return cache_access_blame_login(access, login->error);
    return error_set(login->error,
                     "no SASL mechanism that it offers takes a password and has its module "
                     "installed here (Debian's libsasl2-modules); it offers '%.*s'",
                     (int)offered.length, offered.bytes);
}

bool cache_sasl_log_in(struct cache_link *link, const struct cache_access *access,
                       struct slice offered, struct error *error)
{
    struct login login = {.link = link, .error = error};
    int result = sasl_client_init(NULL);

    if (result != SASL_OK)
        return error_set(error, "cannot start SASL: %s", sasl_errstring(result, NULL, NULL));
    buffer_append(&login.offered, offered);
    buffer_printf(&login.user, "%.*s%c", (int)access->user.length, access->user.bytes, '\0');
    buffer_printf(&login.password, "%.*s%c", (int)access->password.length, access->password.bytes,
                  '\0');

    bool is_accepted = try_mechanisms(&login, access);
    buffer_free(&login.offered);
    buffer_free(&login.user);
    buffer_free(&login.password);
    (void)sasl_client_done();
    return is_accepted;
}

#else

bool cache_sasl_log_in(struct cache_link *link, const struct cache_access *access,
                       struct slice offered, struct error *error)
{
    (void)link;
    (void)access;
    (void)offered;
    return error_set(error, "it needs a SASL login, and this fawnd was built without SASL");
}

#endif
