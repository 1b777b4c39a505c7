#include "etcd/etcd_http.h"

#include <event2/buffer.h>
#include <event2/bufferevent_ssl.h>
#include <event2/event.h>
#include <event2/http.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <openssl/err.h>

#include "base/memory.h"
#include "net/doorbell.h"
#include "net/tls_client.h"
#include "net/tls_error.h"

enum { HEADERS_MAX_BYTES = 16384 };

struct etcd_http {
    struct etcd_url servers[ETCD_ENDPOINTS_MAX];
    size_t server_count;
    size_t current;
    struct address_list addresses; /* of the current server; empty until it is looked up */
    size_t address;

    struct event_base *base;
    struct event *timer;
    struct tls_client_files tls_files;
    SSL_CTX *tls;            /* NULL if no server is secure */
    struct error tls_unread; /* why the files could not be read again, or empty */
    struct evhttp_connection *connection;
    bool closed; /* libevent would reconnect, but with the old TLS session */

    /* Of the request under way. */
    bool ended;
    bool timed_out;
    int status;
    struct buffer *reply;
};

static bool open_tls(struct etcd_http *http, const struct etcd_access *access, struct error *error)
{
    bool has_files = access->ca_file || access->cert_file || access->key_file;
    bool needed = false;

    for (size_t i = 0; i < http->server_count; i++) {
        if (has_files && !http->servers[i].secure)
            return error_set(error, "--etcd %s would not use the certificates: write https://",
                             http->servers[i].text);
        needed |= http->servers[i].secure;
    }
    if (!needed)
        return true;
    http->tls_files =
        (struct tls_client_files){access->ca_file, access->cert_file, access->key_file};
    http->tls = tls_client_open(&http->tls_files, "--etcd", error);
    return http->tls != NULL;
}

/* The files may have been renewed in place. While they are only half written, or a certificate has
 * come before its key, the earlier ones stay in use. */
static void reload_tls(struct etcd_http *http)
{
    SSL_CTX *fresh = tls_client_open(&http->tls_files, "--etcd", &http->tls_unread);

    if (fresh == NULL)
        return;
    SSL_CTX_free(http->tls);
    http->tls = fresh;
    http->tls_unread.text[0] = '\0';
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

    http->server_count = etcd_urls_parse(access->urls, http->servers, error);
    if (http->server_count > 0 && open_tls(http, access, error) && open_loop(http, error))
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
    return http->servers[http->current].text;
}

void etcd_http_move_on(struct etcd_http *http)
{
    hang_up(http);
    if (++http->address < http->addresses.count)
        return;
    http->address = http->addresses.count = 0;
    http->current = (http->current + 1) % http->server_count;
}

static struct bufferevent *open_secure_stream(struct etcd_http *http, const char *host)
{
    reload_tls(http);

    SSL *session = tls_client_new_session(http->tls, host);
    if (session == NULL)
        return NULL;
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
    const struct etcd_url *server = &http->servers[http->current];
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
        error_set(error, "TLS failed: %s; check --etcd-cert-file", tls_error_text(code));
    else if (http->timed_out)
        error_set(error, "it did not answer in %d ms", ETCD_TIMEOUT_MS);
    else
        error_set(error, "the connection was refused or broken");
    if (http->tls_unread.text[0] != '\0')
        error_wrap(error, "%s, and with the earlier files", http->tls_unread.text);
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
