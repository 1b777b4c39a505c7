AM_CPPFLAGS = -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -include config.h -I$(srcdir)/src \
	$(DEPS_CFLAGS) $(URING_CFLAGS) $(SASL_CFLAGS)
test_cppflags = $(AM_CPPFLAGS) -I$(srcdir)/t $(CHECK_CFLAGS)
language_flags = -std=c11 -pthread -Wall -Wextra
AM_CFLAGS = $(language_flags) $(HARDENING_CFLAGS)
AM_LDFLAGS = $(HARDENING_LDFLAGS)
system_libs = $(DEPS_LIBS) $(URING_LIBS) $(SASL_LIBS) -lm
LDADD = libfawnd.a $(system_libs)

bin_PROGRAMS = fawnd
fawnd_SOURCES = src/main.c

noinst_LIBRARIES = libfawnd.a
# Each folder lists its own files, and `make lint-sources` holds the lists to the tree.
libfawnd_a_SOURCES =
include $(srcdir)/src/base/sources.am
include $(srcdir)/src/chain/sources.am
include $(srcdir)/src/cli/sources.am
include $(srcdir)/src/cli/admin/sources.am
include $(srcdir)/src/cli/daemon/sources.am
include $(srcdir)/src/cli/dump/sources.am
include $(srcdir)/src/cli/options/sources.am
include $(srcdir)/src/cluster/sources.am
include $(srcdir)/src/cluster/health/sources.am
include $(srcdir)/src/cluster/manager/sources.am
include $(srcdir)/src/cluster/map/sources.am
include $(srcdir)/src/cluster/membership/sources.am
include $(srcdir)/src/cluster/protocol/sources.am
include $(srcdir)/src/disk/sources.am
include $(srcdir)/src/etcd/sources.am
include $(srcdir)/src/front/sources.am
include $(srcdir)/src/item/sources.am
include $(srcdir)/src/kv/sources.am
include $(srcdir)/src/net/sources.am
include $(srcdir)/src/node/sources.am
include $(srcdir)/src/peer/sources.am
include $(srcdir)/src/proto/sources.am
include $(srcdir)/src/server/sources.am
include $(srcdir)/src/server/admin/sources.am
include $(srcdir)/src/server/auth/sources.am
include $(srcdir)/src/server/client/sources.am
include $(srcdir)/src/server/monitor/sources.am
include $(srcdir)/src/store/sources.am
include $(srcdir)/src/store/cuckoo/sources.am
include $(srcdir)/src/store/gc/sources.am
include $(srcdir)/src/store/index/sources.am
include $(srcdir)/src/store/io/sources.am
include $(srcdir)/src/store/log/sources.am
include $(srcdir)/src/store/recovery/sources.am
include $(srcdir)/src/store/space/sources.am
include $(srcdir)/src/voter/sources.am

EXTRA_DIST = .clang-format .clang-tidy .flake8 contrib doc t/bench t/e2e t/fuzz t/lint \
	t/sim/mutants t/unit/format1

check_PROGRAMS = t/sim/sim
if HAVE_CHECK
check_PROGRAMS += t/unit/unit
endif

include $(srcdir)/t/sim/sources.am
include $(srcdir)/t/unit/sources.am

check_LIBRARIES = t/sim/libworld.a
t_sim_libworld_a_CPPFLAGS = $(test_cppflags)

t_unit_unit_CPPFLAGS = $(test_cppflags)
t_unit_unit_LDADD = t/sim/libworld.a $(LDADD) $(CHECK_LIBS)

# The suites that start threads, so that TSan need not build the rest.
t_unit_threaded_SOURCES = t/unit/base_test.c t/unit/disk_test.c t/unit/main.c \
	t/unit/store_rig.c t/unit/store_threads_test.c
t_unit_threaded_CPPFLAGS = $(test_cppflags)
t_unit_threaded_LDADD = $(t_unit_unit_LDADD)

t_sim_sim_CPPFLAGS = $(test_cppflags)
t_sim_sim_LDADD = t/sim/libworld.a $(LDADD)

EXTRA_PROGRAMS = t/bench/mcload t/unit/threaded
t_bench_mcload_SOURCES = t/bench/dialect.c t/bench/dialect.h t/bench/mcload.c t/bench/wire.c \
	t/bench/wire.h t/bench/workload.c t/bench/workload.h
t_bench_mcload_CPPFLAGS = $(test_cppflags)
CLEANFILES = $(EXTRA_PROGRAMS) bench.svg fawnd.1

# The status page goes into the binary.
page_files = \
	src/server/monitor/page/icon.svg \
	src/server/monitor/page/index.html \
	src/server/monitor/page/page.css \
	src/server/monitor/page/page.js \
	src/server/monitor/page/ring.js
nodist_libfawnd_a_SOURCES = page_files.c
EXTRA_DIST += src/server/monitor/page/embed $(page_files)
CLEANFILES += page_files.c

page_files.c: src/server/monitor/page/embed $(page_files)
	$(AM_V_GEN)$(SHELL) $^ >$@.new && mv $@.new $@

doc_DATA = README $(wildcard $(srcdir)/doc/*.md) doc/performance.svg contrib/prometheus/alerts.yml
man1_MANS = fawnd.1

# From text alone, since a cross build cannot run `fawnd --help`.
fawnd.1: doc/man.awk doc/fawnd.1.in doc/options.md Makefile
	$(AM_V_GEN)$(AWK) -v version='$(VERSION)' -v docdir='$(docdir)' \
		-v options=$(srcdir)/doc/options.md -f $(srcdir)/doc/man.awk \
		$(srcdir)/doc/fawnd.1.in >$@.new && mv $@.new $@

# The directories in EXTRA_DIST bring along whatever has been built in them.
dist-hook:
	find $(distdir) \( -name __pycache__ -o -name .deps -o -name .dirstamp -o -name '*.o' \
		-o -name mcload \) -prune -exec rm -r {} +

clean-local:
	rm -rf .fuzz .lint

.PHONY: unit sim e2e fuzz fuzzers mutants soak soak-sim soak-fuzz soak-cluster bench
.PHONY: lint-calls lint-mutants
.PHONY: lint lint-format lint-warnings lint-tidy lint-layers lint-sources lint-shell lint-python

# Tests. doc/contributing.md describes each target and its variables.

SEEDS = 1000
E2E_WORKERS = 5
python = FAWND=$(abs_builddir)/fawnd PYTHONDONTWRITEBYTECODE=1 $(PYTHON)
pytest = $(PYTHON) -B -m pytest -q

check-local: unit sim

if HAVE_CHECK
unit: t/unit/unit
	t/unit/unit
else
unit:
	@echo "The unit tests need the Check library: install it, and configure again." >&2; false
endif

sim: t/sim/sim
	t/sim/sim --scripts --seeds 10
	t/sim/sim --seeds $(SEEDS)

e2e: fawnd
	$(python) -m pytest -q -n $(E2E_WORKERS) $(srcdir)/t/e2e $(E2E_FLAGS)

installcheck-local:
	FAWND='$(DESTDIR)$(bindir)/fawnd' FAWND_MANUAL='$(DESTDIR)$(man1dir)/fawnd.1' $(pytest) \
		$(srcdir)/t/e2e/installed.py $(if $(filter no,$(enable_hardening)),-k 'not hardened')

bench: fawnd t/bench/mcload
	$(srcdir)/contrib/install-packages bench
	$(python) $(srcdir)/t/bench/run.py --chart bench.svg $(BENCH_FLAGS)

# Fuzzing has its own objects, made by clang whatever CC is.

FUZZ_SECONDS =
# contrib/test names its own sanitized library here, to save a build.
FUZZ_LIBRARY = .fuzz/libfawnd.a
fuzz_flags = -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
in_srcdir = $(patsubst $(srcdir)/%,%,$(wildcard $(srcdir)/$(1)))
fuzz_programs = $(patsubst t/fuzz/%.c,.fuzz/%,$(call in_srcdir,t/fuzz/*_fuzz.c))
fuzz_support = $(filter-out %_fuzz.c,$(call in_srcdir,t/fuzz/*.c) $(call in_srcdir,t/sim/fake_*.c))
c_files := $(shell cd $(srcdir) && find src t -name '*.[ch]' | sort)
headers = $(filter %.h,$(c_files)) config.h

.PRECIOUS: .fuzz/%.o
.fuzz/%.o: %.c $(headers)
	@$(MKDIR_P) $(@D)
	$(AM_V_CC)$(CLANG) -I. $(test_cppflags) $(language_flags) $(fuzz_flags) \
		-fsanitize=fuzzer-no-link -c -o $@ $<

.fuzz/libfawnd.a: $(patsubst %.c,.fuzz/%.o,$(filter %.c,$(libfawnd_a_SOURCES)))
.fuzz/libsupport.a: $(fuzz_support:%.c=.fuzz/%.o)
.fuzz/libfawnd.a .fuzz/libsupport.a:
	$(AM_V_AR)rm -f $@ && $(AR) crs $@ $^

.fuzz/%_fuzz: .fuzz/t/fuzz/%_fuzz.o .fuzz/libsupport.a $(FUZZ_LIBRARY)
	$(AM_V_CCLD)$(CLANG) -pthread $(fuzz_flags) -fsanitize=fuzzer -o $@ $^ $(system_libs)

fuzzers: $(fuzz_programs)

fuzz: $(fuzz_programs:.fuzz/%_fuzz=fuzz-%)

fuzz-%: .fuzz/%_fuzz
	@$(srcdir)/t/fuzz/run $< $(FUZZ_SECONDS)

.PRECIOUS: .fuzz/%_fuzz

# The long runs, one after another.

SOAK_SECONDS = 1800

soak:
	$(MAKE) mutants
	$(MAKE) soak-sim
	$(MAKE) soak-fuzz
	$(MAKE) soak-cluster

mutants:
	CC='$(CC)' $(srcdir)/t/sim/mutants $(if $(MUTANTS),'$(MUTANTS)')

soak-sim:
	$(MAKE) sim SEEDS=100000

soak-fuzz:
	$(MAKE) fuzz FUZZ_SECONDS=600

soak-cluster: fawnd
	SOAK_SECONDS=$(SOAK_SECONDS) $(python) -m pytest -q -s $(srcdir)/t/e2e/soak.py

# Lint. A file that has passed is not looked at again until it or a header changes.
# lint-warnings has CC's warnings, and lint-tidy has clang's.

# How far the analyzer follows each function. Its own default, 225000, takes ten times as long.
TIDY_NODES = 8000
strict_flags = -I. $(AM_CPPFLAGS) $(language_flags) -O2 -Wconversion -Werror
scripts = $(shell cd $(srcdir) && grep -rlsE '^.!/(usr/)?bin/(env )?(ba)?sh' .ci contrib t)
python_outside_tests = $(shell cd $(srcdir) && find contrib doc src -name '*.py')

lint: lint-format lint-calls lint-layers lint-sources lint-mutants lint-shell lint-python \
	lint-warnings lint-tidy

lint-format:
	cd $(srcdir) && clang-format --dry-run --Werror $(c_files)

lint-layers:
	cd $(srcdir) && t/lint/layers src

# The front's remote.c is left out: route.c sends tasks through it, and its links hand them back.
one_way_folders = src/store/% src/cluster/% src/chain/% src/kv/% src/node/% src/front/%
one_way_sources = $(filter-out src/front/remote.c,$(filter $(one_way_folders),$(c_files)))

lint-calls: libfawnd.a
	$(AM_V_GEN)$(srcdir)/t/lint/calls $(patsubst %.c,%.o,$(filter %.c,$(one_way_sources)))

# A C file that no list names would be missing from the tarball, and a name with no file breaks it.
listed_files = $(filter src/% t/%,$(SOURCES)) $(call in_srcdir,t/fuzz/*.[ch])
unlisted_files = $(filter-out $(listed_files) t/e2e/%,$(c_files))
missing_files = $(filter-out $(c_files),$(listed_files))

lint-sources:
	$(if $(unlisted_files),$(error in no list of sources: $(unlisted_files)))
	$(if $(missing_files),$(error listed as a source, but not there: $(missing_files)))

lint-mutants:
	$(srcdir)/t/sim/mutants --check

lint-shell:
	cd $(srcdir) && shellcheck -x $(scripts)

lint-python:
	cd $(srcdir) && $(PYTHON) -m flake8 t $(python_outside_tests)
	$(if $(python_outside_tests),cd $(srcdir) && \
		$(PYTHON) -m mypy --strict --cache-dir=/dev/null $(python_outside_tests))

lint-warnings: $(patsubst %.c,.lint/%.typed,$(filter src/%.c,$(c_files)))

.lint/%.typed: %.c $(headers)
	@$(MKDIR_P) $(@D)
	$(AM_V_CC)$(CC) $(strict_flags) $(HARDENING_CFLAGS) -fsyntax-only $< && touch $@

lint-tidy: $(patsubst %.c,.lint/%.tidy,$(filter %.c,$(c_files)))

.lint/%.tidy: %.c $(headers) .clang-tidy
	@$(MKDIR_P) $(@D)
	$(AM_V_GEN)clang-tidy --quiet $(if $(filter t/%,$*),--checks='-clang-analyzer-*') $< -- \
		-I. $(test_cppflags) $(language_flags) \
		$(if $(filter src/%,$*),-Wconversion -Werror) \
		-fno-caret-diagnostics -Xclang -analyzer-config -Xclang max-nodes=$(TIDY_NODES) \
		&& touch $@
