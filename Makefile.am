AM_CPPFLAGS = -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -include config.h -I$(srcdir)/src \
	$(DEPS_CFLAGS) $(URING_CFLAGS) $(SASL_CFLAGS)
AM_CFLAGS = -std=c11 -pthread -Wall -Wextra
LDADD = libfawnd.a $(DEPS_LIBS) $(URING_LIBS) $(SASL_LIBS) -lm

bin_PROGRAMS = fawnd
fawnd_SOURCES = src/main.c

noinst_LIBRARIES = libfawnd.a
libfawnd_a_SOURCES =

EXTRA_DIST =

check_PROGRAMS = t/unit/unit t/sim/sim
t_unit_unit_SOURCES = t/unit/main.c t/unit/unit.h
t_unit_unit_CPPFLAGS = $(AM_CPPFLAGS) -I$(srcdir)/t $(CHECK_CFLAGS)
t_unit_unit_LDADD = $(LDADD) $(CHECK_LIBS)
t_sim_sim_SOURCES =
t_sim_sim_CPPFLAGS = $(AM_CPPFLAGS) -I$(srcdir)/t

include src/base/sources.am
include src/store/sources.am
include src/proto/sources.am
include src/cluster/sources.am
include src/chain/sources.am
include src/server/sources.am
include src/cli/sources.am
include t/sim/sources.am
