#include "server/etcd_http.h"

#include <event2/buffer.h>
#include <event2/bufferevent_ssl.h>
#include <event2/event.h>
#include <event2/http.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdio.h>

#include "base/memory.h"
#include "server/address.h"
#include "server/doorbell.h"

enum {
    DEFAULT_PORT = 2379,
    URL_BYTES = ADDRESS_HOST_BYTES + 32,
    HEADERS_MAX_BYTES = 16384,
};

struct server {
    char url[URL_BYTES];
    struct endpoint endpoint;
    bool secure;
};

struct etcd_http {
    struct server servers[ETCD_ENDPOINTS_MAX];
    size_t server_count;
    size_t current;
    struct address_list addresses; /* of the current server; empty until it is looked up */
    size_t address;

    struct event_base *base;
    struct event *timer;
    SSL_CTX *tls; /* NULL if no server is secure */
    struct evhttp_connection *connection;
    bool closed; /* libevent would reconnect, but with the old TLS session */

    /* Of the request under way. */
    bool ended;
    bool timed_out;
    int status;
    struct buffer *reply;
};

static bool read_uri(const struct evhttp_uri *uri, struct server *server, struct error *error)
{
    const char *scheme = evhttp_uri_get_scheme(uri);
    const char *host = evhttp_uri_get_host(uri);
    const char *path = evhttp_uri_get_path(uri);
    int port = evhttp_uri_get_port(uri) < 0 ? DEFAULT_PORT : evhttp_uri_get_port(uri);
    char address[URL_BYTES];

    if (scheme == NULL || (strcmp(scheme, "http") != 0 && strcmp(scheme, "https") != 0) ||
        host == NULL || host[0] == '\0' || (path[0] != '\0' && strcmp(path, "/") != 0))
        return error_set(error, "it is not of the form http://HOST:PORT or https://HOST:PORT");
    server->secure = strcmp(scheme, "https") == 0;
    (void)snprintf(server->url, sizeof server->url, "%s://%s:%d", scheme, host, port);
    (void)snprintf(address, sizeof address, "%s:%d", host, port);
    return endpoint_parse(address, &server->endpoint, error);
}

static bool parse_url(struct slice text, struct server *server, struct error *error)
{
    char url[URL_BYTES];

    /* Without repeating it, since it would hold a password. */
    if (memchr(text.bytes, '@', text.length) != NULL)
        return error_set(error, "--etcd takes no user in a URL: use --etcd-user and "
                                "--etcd-password-file");
    if (text.length >= sizeof url)
        return error_set(error, "--etcd has a URL of more than %zu bytes", sizeof url - 1);
    (void)snprintf(url, sizeof url, "%.*s", (int)text.length, text.bytes);

    struct evhttp_uri *uri = evhttp_uri_parse(url);
    bool parsed = uri != NULL ? read_uri(uri, server, error) : error_set(error, "it is not a URL");
    if (uri != NULL)
        evhttp_uri_free(uri);
    return parsed || error_wrap(error, "--etcd %s", url);
}

static bool parse_urls(struct etcd_http *http, const char *urls, struct error *error)
{
    for (;; urls++) {
        struct slice url = {urls, strcspn(urls, ",")};

        if (http->server_count == ETCD_ENDPOINTS_MAX)
            return error_set(error, "--etcd takes at most %d URLs", ETCD_ENDPOINTS_MAX);
        if (!parse_url(url, &http->servers[http->server_count++], error))
            return false;
        urls += url.length;
        if (*urls == '\0')
            return true;
    }
}

static const char *explain_tls(unsigned long code)
{
    const char *reason = ERR_reason_error_string(code);

    if (ERR_GET_LIB(code) == ERR_LIB_SYS)
        return strerror(ERR_GET_REASON(code));
    return reason != NULL ? reason : "OpenSSL gave no reason";
}

static bool refuse_file(const char *option, const char *path, struct error *error)
{
    error_set(error, "%s %s: %s", option, path, explain_tls(ERR_get_error()));
    ERR_clear_error();
    return false;
}

static bool load_tls(SSL_CTX *tls, const struct etcd_access *access, struct error *error)
{
    const char *key_file = access->key_file != NULL ? access->key_file : access->cert_file;

    SSL_CTX_set_min_proto_version(tls, TLS1_2_VERSION);
    SSL_CTX_set_verify(tls, SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_default_passwd_cb_userdata(tls, ""); /* or an encrypted key would prompt */
    if (access->ca_file == NULL)
        SSL_CTX_set_default_verify_paths(tls);
    else if (SSL_CTX_load_verify_locations(tls, access->ca_file, NULL) != 1)
        return refuse_file("--etcd-ca-file", access->ca_file, error);
    if (access->cert_file == NULL)
        return key_file == NULL || error_set(error, "--etcd-key-file needs --etcd-cert-file");
    if (SSL_CTX_use_certificate_chain_file(tls, access->cert_file) != 1)
        return refuse_file("--etcd-cert-file", access->cert_file, error);
    if (SSL_CTX_use_PrivateKey_file(tls, key_file, SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(tls) != 1)
        return refuse_file("--etcd-key-file", key_file, error);
    return true;
}

static bool open_tls(struct etcd_http *http, const struct etcd_access *access, struct error *error)
{
    bool has_files = access->ca_file || access->cert_file || access->key_file;
    bool needed = false;

    for (size_t i = 0; i < http->server_count; i++) {
        if (has_files && !http->servers[i].secure)
            return error_set(error, "--etcd %s would not use the certificates: write https://",
                             http->servers[i].url);
        needed |= http->servers[i].secure;
    }
    if (!needed)
        return true;
    http->tls = SSL_CTX_new(TLS_client_method());
    if (http->tls == NULL)
        return error_set(error, "cannot set up TLS for etcd: %s", explain_tls(ERR_get_error()));
    return load_tls(http->tls, access, error);
}

static void on_timeout(evutil_socket_t fd, short what, void *context)
{
    struct etcd_http *http = context;

    (void)fd;
    (void)what;
    http->ended = http->timed_out = true;
}

static bool open_loop(struct etcd_http *http, struct error *error)
{
    http->base = event_base_new();
    if (http->base != NULL)
        http->timer = evtimer_new(http->base, on_timeout, http);
    return http->timer != NULL || error_set(error, "cannot make an event loop for etcd");
}

struct etcd_http *etcd_http_open(const struct etcd_access *access, struct error *error)
{
    struct etcd_http *http = memory_zeroed(1, sizeof *http);

    if (parse_urls(http, access->urls, error) && open_tls(http, access, error) &&
        open_loop(http, error))
        return http;
    etcd_http_free(http);
    return NULL;
}

static void hang_up(struct etcd_http *http)
{
    if (http->connection == NULL)
        return;
    evhttp_connection_free(http->connection);
    http->connection = NULL;
    event_base_loop(http->base, EVLOOP_NONBLOCK); /* which is what frees its socket */
}

void etcd_http_free(struct etcd_http *http)
{
    if (http == NULL)
        return;
    hang_up(http);
    if (http->timer != NULL)
        event_free(http->timer);
    if (http->base != NULL)
        event_base_free(http->base);
    SSL_CTX_free(http->tls);
    free(http);
}

const char *etcd_http_url(const struct etcd_http *http)
{
    return http->servers[http->current].url;
}

void etcd_http_move_on(struct etcd_http *http)
{
    hang_up(http);
    if (++http->address < http->addresses.count)
        return;
    http->address = http->addresses.count = 0;
    http->current = (http->current + 1) % http->server_count;
}

/* A session that accepts only a certificate for the name or number in the URL. */
static struct bufferevent *open_secure_stream(struct etcd_http *http, const char *host)
{
    SSL *session = SSL_new(http->tls);

    if (session == NULL)
        return NULL;
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host) != 1 &&
        (SSL_set1_host(session, host) != 1 || SSL_set_tlsext_host_name(session, host) != 1)) {
        SSL_free(session);
        return NULL;
    }
    return bufferevent_openssl_socket_new(http->base, -1, session, BUFFEREVENT_SSL_CONNECTING,
                                          BEV_OPT_CLOSE_ON_FREE | BEV_OPT_DEFER_CALLBACKS);
}

static void on_closed(struct evhttp_connection *connection, void *context)
{
    (void)connection;
    ((struct etcd_http *)context)->closed = true;
}

static bool connect_server(struct etcd_http *http, struct error *error)
{
    const struct server *server = &http->servers[http->current];
    struct bufferevent *stream = NULL;
    char number[ADDRESS_TEXT_BYTES];

    if (http->addresses.count == 0 && !endpoint_resolve(&server->endpoint, &http->addresses, error))
        return false;

    const union address *address = &http->addresses.entries[http->address];
    if (getnameinfo(&address->any, address_length(address), number, sizeof number, NULL, 0,
                    NI_NUMERICHOST) != 0)
        return error_set(error, "its address is of an unknown kind");
    if (server->secure)
        stream = open_secure_stream(http, server->endpoint.host);
    if (server->secure && stream == NULL)
        return error_set(error, "cannot start a TLS session");
    http->connection = evhttp_connection_base_bufferevent_new(http->base, NULL, stream, number,
                                                              server->endpoint.port);
    if (http->connection == NULL)
        return error_set(error, "cannot make a connection");
    http->closed = false;
    evhttp_connection_set_closecb(http->connection, on_closed, http);
    evhttp_connection_set_max_body_size(http->connection, ETCD_REPLY_MAX_BYTES);
    evhttp_connection_set_max_headers_size(http->connection, HEADERS_MAX_BYTES);
    return true;
}

static void on_reply(struct evhttp_request *request, void *context)
{
    struct etcd_http *http = context;

    http->ended = true;
    if (request == NULL)
        return;

    struct evbuffer *body = evhttp_request_get_input_buffer(request);
    size_t length = evbuffer_get_length(body);
    http->status = evhttp_request_get_response_code(request);
    evbuffer_remove(body, buffer_reserve(http->reply, length), length);
    buffer_commit(http->reply, length);
}

static bool send_request(struct etcd_http *http, const char *path, const char *token,
                         const char *body)
{
    struct evhttp_request *request = evhttp_request_new(on_reply, http);

    if (request == NULL)
        return false;

    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Host", strstr(etcd_http_url(http), "//") + 2);
    evhttp_add_header(headers, "Content-Type", "application/json");
    if (token != NULL)
        evhttp_add_header(headers, "Authorization", token);
    evbuffer_add(evhttp_request_get_output_buffer(request), body, strlen(body));
    if (evhttp_make_request(http->connection, request, EVHTTP_REQ_POST, path) != 0)
        return false;
    (void)setsockopt(bufferevent_getfd(evhttp_connection_get_bufferevent(http->connection)),
                     IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return true;
}

static void explain_failure(const struct etcd_http *http, struct error *error)
{
    struct bufferevent *stream = evhttp_connection_get_bufferevent(http->connection);
    SSL *session = bufferevent_openssl_get_ssl(stream);
    long verdict = session == NULL ? X509_V_OK : SSL_get_verify_result(session);
    unsigned long code = session == NULL ? 0 : bufferevent_get_openssl_error(stream);

    if (verdict != X509_V_OK)
        error_set(error, "its certificate is not trusted: %s; check --etcd-ca-file",
                  X509_verify_cert_error_string(verdict));
    else if (ERR_GET_LIB(code) == ERR_LIB_SSL)
        error_set(error, "TLS failed: %s; check --etcd-cert-file", explain_tls(code));
    else if (http->timed_out)
        error_set(error, "it did not answer in %d ms", ETCD_TIMEOUT_MS);
    else
        error_set(error, "the connection was refused or broken");
}

int etcd_http_post(struct etcd_http *http, const char *path, const char *token, const char *body,
                   struct buffer *reply, struct error *error)
{
    event_base_loop(http->base, EVLOOP_NONBLOCK);
    if (http->closed)
        hang_up(http);
    if (http->connection == NULL && !connect_server(http, error))
        return 0;

    http->ended = http->timed_out = false;
    http->status = 0;
    http->reply = reply;
    timer_arm(http->timer, ETCD_TIMEOUT_MS);
    if (send_request(http, path, token, body))
        while (!http->ended && event_base_loop(http->base, EVLOOP_ONCE) == 0)
            continue;
    event_del(http->timer);
    if (http->status == 0) {
        explain_failure(http, error);
        hang_up(http);
    }
    return http->status;
}
