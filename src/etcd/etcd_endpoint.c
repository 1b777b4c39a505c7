#include "etcd/etcd_endpoint.h"

#include <event2/buffer.h>
#include <event2/bufferevent_ssl.h>
#include <event2/http.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <openssl/err.h>

#include "net/tls_error.h"

enum { HEADERS_MAX_BYTES = 16384 };

void etcd_endpoint_hang_up(struct etcd_endpoint *endpoint)
{
    endpoint->is_busy = false;
    if (endpoint->connection == NULL)
        return;
    evhttp_connection_free(endpoint->connection);
    endpoint->connection = NULL;
    event_base_loop(endpoint->base, EVLOOP_NONBLOCK); /* which is what frees its socket */
}

bool etcd_endpoint_move_on(struct etcd_endpoint *endpoint)
{
    etcd_endpoint_hang_up(endpoint);
    endpoint->status = 0;
    if (++endpoint->address < endpoint->addresses.count)
        return true;
    endpoint->address = 0;
    endpoint->must_look_up = true;
    return false;
}

static struct bufferevent *open_secure_stream(struct etcd_endpoint *endpoint)
{
    SSL *session = endpoint->new_session(endpoint->context, endpoint->url.endpoint.host);

    if (session == NULL)
        return NULL;
    return bufferevent_openssl_socket_new(endpoint->base, -1, session, BUFFEREVENT_SSL_CONNECTING,
                                          BEV_OPT_CLOSE_ON_FREE | BEV_OPT_DEFER_CALLBACKS);
}

static void on_closed(struct evhttp_connection *connection, void *context)
{
    (void)connection;
    ((struct etcd_endpoint *)context)->closed = true;
}

static bool look_up(struct etcd_endpoint *endpoint, struct error *error)
{
    endpoint->was_looked_up = true;
    endpoint->address = 0;
    endpoint->must_look_up =
        !endpoint_resolve(&endpoint->url.endpoint, &endpoint->addresses, error);
    return !endpoint->must_look_up;
}

static bool open_connection(struct etcd_endpoint *endpoint, struct error *error)
{
    const union address *address = &endpoint->addresses.entries[endpoint->address];
    struct bufferevent *stream = NULL;
    char number[ADDRESS_TEXT_BYTES];

    if (getnameinfo(&address->any, address_length(address), number, sizeof number, NULL, 0,
                    NI_NUMERICHOST) != 0)
        return error_set(error, "its address is of an unknown kind");
    if (endpoint->url.secure && (stream = open_secure_stream(endpoint)) == NULL)
        return error_set(error, "cannot start a TLS session");
    endpoint->connection = evhttp_connection_base_bufferevent_new(
        endpoint->base, NULL, stream, number, endpoint->url.endpoint.port);
    if (endpoint->connection == NULL)
        return error_set(error, "cannot make a connection");
    endpoint->closed = false;
    evhttp_connection_set_closecb(endpoint->connection, on_closed, endpoint);
    evhttp_connection_set_max_body_size(endpoint->connection, ETCD_REPLY_MAX_BYTES);
    evhttp_connection_set_max_headers_size(endpoint->connection, HEADERS_MAX_BYTES);
    return true;
}

static void on_reply(struct evhttp_request *request, void *context)
{
    struct etcd_endpoint *endpoint = context;

    endpoint->is_busy = false;
    endpoint->status = request == NULL ? 0 : evhttp_request_get_response_code(request);
    endpoint->closed |= endpoint->status == 0;
    if (endpoint->status == 0 || endpoint->reply == NULL)
        return;

    struct evbuffer *body = evhttp_request_get_input_buffer(request);
    size_t length = evbuffer_get_length(body);
    evbuffer_remove(body, buffer_reserve(endpoint->reply, length), length);
    buffer_commit(endpoint->reply, length);
}

/* A request without a body is a GET. */
static void send_request(struct etcd_endpoint *endpoint, const char *path, const char *token,
                         const char *body)
{
    struct evhttp_request *request = evhttp_request_new(on_reply, endpoint);

    if (request == NULL)
        return;

    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Host", strstr(endpoint->url.text, "//") + 2);
    evhttp_add_header(headers, "Content-Type", "application/json");
    if (token != NULL)
        evhttp_add_header(headers, "Authorization", token);
    if (body != NULL)
        evbuffer_add(evhttp_request_get_output_buffer(request), body, strlen(body));
    endpoint->is_busy = true;
    if (evhttp_make_request(endpoint->connection, request,
                            body != NULL ? EVHTTP_REQ_POST : EVHTTP_REQ_GET, path) != 0)
        on_reply(NULL, endpoint);
    else
        (void)setsockopt(bufferevent_getfd(evhttp_connection_get_bufferevent(endpoint->connection)),
                         IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
}

bool etcd_endpoint_post(struct etcd_endpoint *endpoint, const char *path, const char *token,
                        const char *body, struct buffer *reply, struct error *error)
{
    if (endpoint->closed || endpoint->is_busy)
        etcd_endpoint_hang_up(endpoint);
    endpoint->status = 0;
    endpoint->reply = reply;
    if (endpoint->connection == NULL &&
        !(((endpoint->was_looked_up && !endpoint->must_look_up) || look_up(endpoint, error)) &&
          open_connection(endpoint, error)))
        return false;
    send_request(endpoint, path, token, body);
    return true;
}

void etcd_endpoint_ping(struct etcd_endpoint *endpoint)
{
    struct error ignored;

    if (endpoint->is_busy)
        return;
    if (endpoint->closed)
        etcd_endpoint_hang_up(endpoint);
    if (!endpoint->was_looked_up)
        (void)look_up(endpoint, &ignored);
    endpoint->status = 0;
    endpoint->reply = NULL;
    if (endpoint->connection != NULL ||
        (endpoint->addresses.count > 0 && open_connection(endpoint, &ignored)))
        send_request(endpoint, "/version", NULL, NULL);
}

bool etcd_endpoint_blame_tls(const struct etcd_endpoint *endpoint, bool has_files,
                             struct error *error)
{
    static const char SECRET[] = "that every node has the same cluster secret";
    struct bufferevent *stream = evhttp_connection_get_bufferevent(endpoint->connection);
    SSL *session = bufferevent_openssl_get_ssl(stream);
    long verdict = session == NULL ? X509_V_OK : SSL_get_verify_result(session);
    unsigned long code = session == NULL ? 0 : bufferevent_get_openssl_error(stream);

#ifdef SSL_R_UNEXPECTED_EOF_WHILE_READING
    /* An etcd that ends in the middle of a call says nothing about the certificates. */
    if (ERR_GET_REASON(code) == SSL_R_UNEXPECTED_EOF_WHILE_READING)
        code = 0;
#endif
    if (verdict != X509_V_OK)
        error_set(error, "its certificate is not trusted: %s; check %s",
                  X509_verify_cert_error_string(verdict), has_files ? "--etcd-ca-file" : SECRET);
    else if (ERR_GET_LIB(code) == ERR_LIB_SSL)
        error_set(error, "TLS failed: %s; check %s", tls_error_text(code),
                  has_files ? "--etcd-cert-file" : SECRET);
    return verdict != X509_V_OK || ERR_GET_LIB(code) == ERR_LIB_SSL;
}
