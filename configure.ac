AC_PREREQ([2.69])
AC_INIT([fawnd], [0.1.0])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_SRCDIR([src/base/util.h])
AM_INIT_AUTOMAKE([foreign subdir-objects -Wall])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
AC_PROG_RANLIB

PKG_CHECK_MODULES([DEPS], [libevent_core >= 2.1 libevent_extra libevent_openssl libxxhash >= 0.8 openssl >= 1.1.1 jansson])
PKG_CHECK_MODULES([URING], [liburing], [AC_DEFINE([HAVE_LIBURING], [1], [Define to read through io_uring.])], [:])
PKG_CHECK_MODULES([SASL], [libsasl2], [AC_DEFINE([HAVE_SASL], [1], [Define to support -S.])], [:])
PKG_CHECK_MODULES([CHECK], [check libmemcached], [], [:])

AC_CONFIG_HEADERS([config.h])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
