#include "etcd/etcd_url.h"

#include <event2/http.h>
#include <stdio.h>

#include "base/slice.h"

enum { DEFAULT_PORT = 2379 };

static bool read_uri(const struct evhttp_uri *uri, struct etcd_url *server, struct error *error)
{
    const char *scheme = evhttp_uri_get_scheme(uri);
    const char *host = evhttp_uri_get_host(uri);
    const char *path = evhttp_uri_get_path(uri);
    int port = evhttp_uri_get_port(uri) < 0 ? DEFAULT_PORT : evhttp_uri_get_port(uri);
    char address[ETCD_URL_BYTES];

    if (scheme == NULL || (strcmp(scheme, "http") != 0 && strcmp(scheme, "https") != 0) ||
        host == NULL || host[0] == '\0' || (path[0] != '\0' && strcmp(path, "/") != 0))
        return error_set(error, "it is not of the form http://HOST:PORT or https://HOST:PORT");
    server->secure = strcmp(scheme, "https") == 0;
    (void)snprintf(server->text, sizeof server->text, "%s://%s:%d", scheme, host, port);
    (void)snprintf(address, sizeof address, "%s:%d", host, port);
    return endpoint_parse(address, &server->endpoint, error);
}

static bool parse_url(struct slice text, struct etcd_url *server, struct error *error)
{
    char url[ETCD_URL_BYTES];

    /* The error does not quote the URL, which would hold a password. */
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

size_t etcd_urls_parse(const char *list, struct etcd_url urls[ETCD_ENDPOINTS_MAX],
                       struct error *error)
{
    for (size_t count = 0; count < ETCD_ENDPOINTS_MAX; list++) {
        struct slice text = {list, strcspn(list, ",")};

        if (!parse_url(text, &urls[count++], error))
            return 0;
        list += text.length;
        if (*list == '\0')
            return count;
    }
    error_set(error, "--etcd takes at most %d URLs", ETCD_ENDPOINTS_MAX);
    return 0;
}
