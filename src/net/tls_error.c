#include "net/tls_error.h"

#include <openssl/err.h>
#include <string.h>

const char *tls_error_text(unsigned long code)
{
    if (ERR_GET_LIB(code) == ERR_LIB_SYS)
        return strerror(ERR_GET_REASON(code));

    const char *reason = ERR_reason_error_string(code);
    return reason != NULL ? reason : "an error that OpenSSL does not name";
}

const char *tls_take_error(void)
{
    unsigned long code = ERR_peek_error();

    ERR_clear_error();
    return tls_error_text(code);
}
