/* Each file of unit tests ends in one UNIT_SUITE, which adds it to the test program:
 *
 *     UNIT_SUITE(buffer, tests)
 *     {
 *         tcase_add_test(tests, append_then_consume);
 *     }
 *
 * CK_RUN_SUITE=buffer runs that suite alone. */
#pragma once

#include <check.h>

void unit_register(const char *name, void (*add_tests)(TCase *tests));

#define UNIT_SUITE(name, tests)                                                                    \
    static void add_##name##_tests(TCase *(tests));                                                \
    __attribute__((constructor)) static void register_##name(void)                                 \
    {                                                                                              \
        unit_register(#name, add_##name##_tests);                                                  \
    }                                                                                              \
    static void add_##name##_tests(TCase *(tests))
