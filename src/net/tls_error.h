/* OpenSSL's errors in words. */
#pragma once

const char *tls_error_text(unsigned long code);

/* The cause at the root of this thread's OpenSSL errors, which are then forgotten. */
const char *tls_take_error(void);
