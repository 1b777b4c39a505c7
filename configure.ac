AC_PREREQ([2.69])
AC_INIT([fawnd], [0.2.0])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_SRCDIR([src/base/util.h])
dnl The lint and fuzz rules need GNU make.
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

: "${CFLAGS=-O2 -g}"
AC_PROG_CC
AM_PROG_AR
AC_SUBST([ARFLAGS], [cr])
AC_PROG_RANLIB
PKG_PROG_PKG_CONFIG

AC_ARG_VAR([PYTHON], [the Python that has pytest, for the tests only])
AC_PATH_PROG([PYTHON], [python3], [python3], [/usr/bin$PATH_SEPARATOR$PATH])
AC_ARG_VAR([CLANG], [the compiler for `make fuzz'])
: "${CLANG=clang}"

PKG_CHECK_MODULES([DEPS], [libevent_core >= 2.1 libevent_extra libevent_openssl libxxhash >= 0.8 openssl >= 1.1.1 jansson])

dnl FAWND_OPTIONAL(option, variable prefix, pkg-config module, macro, what it is for)
dnl Uses the library if it is there; --with-option insists, and --without-option declines.
AC_DEFUN([FAWND_OPTIONAL], [
  AC_ARG_WITH([$1], [AS_HELP_STRING([--without-$1], [do not use $3 ($5)])], [], [with_$1=check])
  AS_IF([test "$with_$1" != no], [
    PKG_CHECK_MODULES([$2], [$3],
      [AC_DEFINE([$4], [1], [Define to use $3 ($5).])
       with_$1=yes],
      [AS_IF([test "$with_$1" = yes], [AC_MSG_ERROR([--with-$1 was given, but $3 is missing])])
       with_$1=no])])])

FAWND_OPTIONAL([liburing], [URING], [liburing], [HAVE_LIBURING], [reads through io_uring])
FAWND_OPTIONAL([sasl], [SASL], [libsasl2], [HAVE_SASL], [authentication with -S])

PKG_CHECK_MODULES([CHECK], [check], [have_check=yes], [have_check=no])
AM_CONDITIONAL([HAVE_CHECK], [test "$have_check" = yes])

dnl FAWND_TRY_FLAGS(variable, flags, [prologue])
dnl Appends the flags to the variable if a program builds with them and without a warning.
AC_DEFUN([FAWND_TRY_FLAGS], [
  AC_MSG_CHECKING([whether to use $2])
  fawnd_saved_cflags=$CFLAGS
  CFLAGS="$CFLAGS -Werror $2"
  AC_LINK_IFELSE([AC_LANG_SOURCE([[$3
int main(void) { return 0; }]])],
    [AC_MSG_RESULT([yes])
     $1="$$1 $2"],
    [AC_MSG_RESULT([no])])
  CFLAGS=$fawnd_saved_cflags])

AC_ARG_ENABLE([hardening],
  [AS_HELP_STRING([--disable-hardening], [leave out PIE, RELRO, fortify and the stack protector])],
  [], [enable_hardening=yes])
AS_IF([test "$enable_hardening" != no], [
  FAWND_TRY_FLAGS([HARDENING_CFLAGS], [-fPIE])
  FAWND_TRY_FLAGS([HARDENING_CFLAGS], [-fstack-protector-strong])
  FAWND_TRY_FLAGS([HARDENING_CFLAGS], [-fstack-clash-protection])
  dnl A level that the packager chose makes this a redefinition, and so stays.
  FAWND_TRY_FLAGS([HARDENING_CFLAGS], [-D_FORTIFY_SOURCE=2], [
@%:@if !defined __OPTIMIZE__ || defined __SANITIZE_ADDRESS__
@%:@error fortify needs the optimizer, and hides calls from the sanitizer
@%:@endif])
  FAWND_TRY_FLAGS([HARDENING_LDFLAGS], [-fPIE -pie])
  FAWND_TRY_FLAGS([HARDENING_LDFLAGS], [-Wl,-z,relro,-z,now,-z,noexecstack])])
AC_SUBST([enable_hardening])
AC_SUBST([HARDENING_CFLAGS])
AC_SUBST([HARDENING_LDFLAGS])

AC_MSG_CHECKING([whether 64-bit atomics need libatomic])
AC_LINK_IFELSE([AC_LANG_PROGRAM([[_Atomic long long counter;]], [[return ++counter == 0;]])],
  [AC_MSG_RESULT([no])],
  [AC_MSG_RESULT([yes])
   LIBS="$LIBS -latomic"])

AC_CONFIG_HEADERS([config.h])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT

AC_MSG_NOTICE([io_uring: $with_liburing, SASL: $with_sasl, hardening: $enable_hardening, unit tests: $have_check])
