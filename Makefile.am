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
libfawnd_a_SOURCES = \
	src/base/buffer.c src/base/buffer.h src/base/clock.c src/base/clock.h src/base/codec.h \
	src/base/disk.h src/base/disk_pool.c src/base/disk_pool.h src/base/disk_posix.c \
	src/base/disk_posix.h src/base/disk_queue.c src/base/disk_queue.h src/base/disk_uring.c \
	src/base/disk_uring.h src/base/disk_view.c src/base/disk_view.h src/base/env.h \
	src/base/error.c src/base/error.h src/base/hash.c src/base/hash.h src/base/hash_avx2.c \
	src/base/link.c src/base/link.h src/base/list.h src/base/log.c src/base/log.h \
	src/base/memory.c src/base/memory.h src/base/random.h src/base/reclaim.c \
	src/base/reclaim.h src/base/slice.h src/base/span.h src/base/statefile.c \
	src/base/statefile.h src/base/util.h \
	src/chain/commit.c src/chain/commit.h src/chain/copy.c src/chain/copy.h src/chain/core.h \
	src/chain/decide.c src/chain/decide.h src/chain/evict.c src/chain/evict.h src/chain/feed.c \
	src/chain/feed.h src/chain/formation.c src/chain/formation.h src/chain/grants.c \
	src/chain/grants.h src/chain/greeting.c src/chain/heartbeat.c src/chain/heartbeat.h \
	src/chain/intake.c src/chain/intake.h src/chain/layout.c src/chain/layout.h \
	src/chain/lease.c src/chain/lease.h src/chain/lookup.h src/chain/message.c \
	src/chain/message.h src/chain/news.c src/chain/news.h src/chain/node.c src/chain/node.h \
	src/chain/note.c src/chain/note.h src/chain/op.c src/chain/op.h src/chain/peer.c \
	src/chain/peer.h src/chain/port.c src/chain/port.h src/chain/replica.c src/chain/replica.h \
	src/chain/retries.c src/chain/retries.h src/chain/serve.c src/chain/serve.h \
	src/chain/turn.c src/chain/versions.c src/chain/versions.h src/chain/view.c \
	src/chain/view.h src/chain/wire.c src/chain/wire.h \
	src/cli/account.c src/cli/account.h src/cli/cache.c src/cli/cache.h src/cli/cache_access.c \
	src/cli/cache_access.h src/cli/cache_link.c src/cli/cache_link.h src/cli/cache_listing.c \
	src/cli/cache_listing.h src/cli/cache_reader.c src/cli/cache_reader.h \
	src/cli/cache_writer.c src/cli/cache_writer.h src/cli/check.c src/cli/config_file.c \
	src/cli/config_file.h src/cli/console.c src/cli/console.h src/cli/drain.c src/cli/dump.c \
	src/cli/dump_commands.c src/cli/dump_format.c src/cli/dump_format.h src/cli/dump_reader.c \
	src/cli/dump_reader.h src/cli/dump_writer.c src/cli/dump_writer.h src/cli/forget.c \
	src/cli/help.c src/cli/help.h src/cli/journal.c src/cli/journal.h src/cli/load.c \
	src/cli/notifier.c src/cli/notifier.h src/cli/option.c src/cli/option.h \
	src/cli/option_table.c src/cli/option_types.c src/cli/options.c src/cli/options.h \
	src/cli/options_arguments.c src/cli/options_file.c src/cli/options_listen.c \
	src/cli/options_resolve.c src/cli/print.c src/cli/print.h src/cli/process.c \
	src/cli/process.h src/cli/progress.c src/cli/progress.h src/cli/retire.c src/cli/retire.h \
	src/cli/serve.c src/cli/serve.h src/cli/status.c src/cli/status.h src/cli/status_table.c \
	src/cli/subcommand.c src/cli/subcommand.h src/cli/subcommand_table.c \
	src/cli/subcommand_table.h src/cli/transfer.c src/cli/transfer.h \
	src/cluster/admin.c src/cluster/admin.h src/cluster/draft.c src/cluster/draft.h \
	src/cluster/draft_check.c src/cluster/hello.c src/cluster/hello.h src/cluster/manager.c \
	src/cluster/manager.h src/cluster/map.c src/cluster/map.h src/cluster/map_codec.c \
	src/cluster/map_file.c src/cluster/map_file.h src/cluster/map_store.h src/cluster/member.h \
	src/cluster/membership.c src/cluster/membership.h src/cluster/message.c \
	src/cluster/message.h src/cluster/office.c src/cluster/orders.c src/cluster/orders.h \
	src/cluster/placement.c src/cluster/placement.h src/cluster/plan.c src/cluster/plan.h \
	src/cluster/plan_moves.c src/cluster/plan_repair.c src/cluster/plan_spans.c \
	src/cluster/probe.c src/cluster/reception.c src/cluster/report.h src/cluster/roster.c \
	src/cluster/roster.h src/cluster/roster_admit.c src/cluster/roster_links.c \
	src/cluster/startup.c src/cluster/succession.c src/cluster/timing.h \
	src/cluster/tournament.c src/cluster/tournament.h src/cluster/uplink.c \
	src/front/front.c src/front/front.h src/front/hot.c src/front/hot.h src/front/inside.h \
	src/front/remote.c src/front/remote.h src/front/route.c src/front/route.h \
	src/front/service.c src/front/service.h src/front/session.c src/front/session.h \
	src/front/spread.c src/front/spread.h src/front/task.c src/front/task.h \
	src/item/decimal.c src/item/decimal.h src/item/item.c src/item/item.h src/item/listing.c \
	src/item/listing.h src/item/request.h src/item/tally.c src/item/tally.h \
	src/proto/admin.c src/proto/admin.h src/proto/base64.c src/proto/base64.h \
	src/proto/big_endian.h src/proto/binary.h src/proto/binary_format.c \
	src/proto/binary_parse.c src/proto/classic_parse.c src/proto/counts.c src/proto/counts.h \
	src/proto/fault.c src/proto/fault.h src/proto/format.c src/proto/format.h \
	src/proto/get_parse.c src/proto/meta_format.c src/proto/meta_parse.c src/proto/parser.c \
	src/proto/proto.h src/proto/scan.h src/proto/style.h src/proto/text_format.c \
	src/proto/text_parse.c src/proto/udp.c src/proto/udp.h src/proto/words.c src/proto/words.h \
	src/server/acceptor.c src/server/acceptor.h src/server/address.c src/server/address.h \
	src/server/admin.c src/server/admin.h src/server/admin_control.c \
	src/server/admin_discovery.c src/server/admin_private.h src/server/admin_task.c \
	src/server/admin_tuning.c src/server/admin_watching.c src/server/call.c src/server/call.h \
	src/server/channel.c src/server/channel.h src/server/config.h src/server/connection.c \
	src/server/connection.h src/server/counters.c src/server/counters.h src/server/cyrus.c \
	src/server/cyrus.h src/server/datagram.c src/server/datagram.h src/server/dialogue.c \
	src/server/dialogue.h src/server/doorbell.c src/server/doorbell.h src/server/etcd.c \
	src/server/etcd.h src/server/etcd_client.c src/server/etcd_client.h src/server/etcd_http.c \
	src/server/etcd_http.h src/server/etcd_keys.c src/server/etcd_keys.h src/server/etcd_url.c \
	src/server/etcd_url.h src/server/figure_table.c src/server/figures.c src/server/figures.h \
	src/server/health.c src/server/health.h src/server/host.c src/server/host.h \
	src/server/http.c src/server/http.h src/server/inquiry.c src/server/inquiry.h \
	src/server/keydump.c src/server/latency.c src/server/latency.h src/server/listener.c \
	src/server/listener.h src/server/login.c src/server/login.h src/server/metrics.c \
	src/server/metrics.h src/server/monitor.c src/server/monitor.h src/server/page.c \
	src/server/page.h src/server/passwords.c src/server/passwords.h src/server/pressure.c \
	src/server/pressure.h src/server/resolver.c src/server/resolver.h src/server/secret.c \
	src/server/secret.h src/server/server.c src/server/server.h src/server/service.c \
	src/server/service.h src/server/spares.c src/server/spares.h src/server/stats.c \
	src/server/stats_conns.c src/server/stats_counts.c src/server/stats_prefix.c \
	src/server/stats_prefix.h src/server/status_json.c src/server/status_json.h \
	src/server/status_view.c src/server/status_view.h src/server/stream.c src/server/stream.h \
	src/server/textfile.c src/server/textfile.h src/server/tls.c src/server/tls.h \
	src/server/tls_client.c src/server/tls_client.h src/server/tls_error.c \
	src/server/tls_error.h src/server/transport.c src/server/transport.h src/server/watch.c \
	src/server/watch.h src/server/worker.c src/server/worker.h \
	src/store/agenda.c src/store/agenda.h src/store/appraise.c src/store/appraise.h \
	src/store/backing.c src/store/backing.h src/store/blockfile.c src/store/blockfile.h \
	src/store/check.c src/store/check.h src/store/checkpoint.c src/store/checkpoint.h \
	src/store/claim.c src/store/claim.h src/store/compact.c src/store/compact.h \
	src/store/cursor.c src/store/cursor.h src/store/damage.c src/store/damage.h \
	src/store/fetch.c src/store/fetch.h src/store/format.c src/store/format.h \
	src/store/index.c src/store/index.h src/store/ledger.c src/store/ledger.h src/store/load.c \
	src/store/load.h src/store/manifest.c src/store/manifest.h src/store/open.c \
	src/store/open.h src/store/pages.c src/store/pages.h src/store/pool.c src/store/pool.h \
	src/store/read.c src/store/record.h src/store/residency.c src/store/residency.h \
	src/store/restore.c src/store/scan.c src/store/scan.h src/store/segment.c \
	src/store/segment.h src/store/shape.c src/store/slots.c src/store/slots.h \
	src/store/space.c src/store/space.h src/store/state.h src/store/store.h src/store/sweep.c \
	src/store/sweep.h src/store/table.c src/store/table.h src/store/tail.c src/store/tail.h \
	src/store/trash.c src/store/trash.h src/store/volume.c src/store/volume.h \
	src/store/watermark.c src/store/watermark.h src/store/write.c \
	src/store/write.hlibfawnd_a_SOURCES

EXTRA_DIST = .clang-format .clang-tidy .flake8 contrib doc t/bench t/e2e t/fuzz t/lint \
	t/sim/mutants t/unit/format1

check_PROGRAMS = t/sim/sim
if HAVE_CHECK
check_PROGRAMS += t/unit/unit
endif

# The fakes and the checker, which the unit tests and the simulator share.
check_LIBRARIES = t/sim/libworld.a
t_sim_libworld_a_SOURCES = \
	t/sim/checker.c t/sim/checker.h t/sim/fake_clock.c t/sim/fake_clock.h t/sim/fake_disk.c \
	t/sim/fake_disk.h t/sim/fake_election.c t/sim/fake_election.h t/sim/fake_files.c \
	t/sim/fake_files.h t/sim/fake_log.c t/sim/fake_log.h t/sim/fake_network.c \
	t/sim/fake_network.h t/sim/fake_pages.c t/sim/fake_pages.h t/sim/history.c \
	t/sim/history.h t/sim/model.c t/sim/model.h
t_sim_libworld_a_CPPFLAGS = $(test_cppflags)

t_unit_unit_SOURCES = \
	t/fuzz/conversation.c t/fuzz/conversation.h \
	t/unit/base_test.c t/unit/checker_test.c t/unit/disk_test.c t/unit/fake_disk_test.c \
	t/unit/fleet.c t/unit/fleet.h t/unit/hash_test.c t/unit/hot_test.c t/unit/item_test.c \
	t/unit/link_test.c t/unit/main.c t/unit/manager_test.c t/unit/map_test.c \
	t/unit/membership_test.c t/unit/note_test.c t/unit/options_test.c t/unit/placement_test.c \
	t/unit/proto_binary_test.c t/unit/proto_format_test.c t/unit/proto_text_test.c \
	t/unit/retries_test.c t/unit/scale_test.c t/unit/spares_test.c t/unit/statefile_test.c \
	t/unit/status_test.c t/unit/store_damage_test.c t/unit/store_format_test.c \
	t/unit/store_model.c t/unit/store_model.h t/unit/store_random_test.c t/unit/store_rig.c \
	t/unit/store_rig.h t/unit/store_space_test.c t/unit/store_test.c \
	t/unit/store_threads_test.c t/unit/succession_test.c t/unit/unit.h t/unit/versions_test.c \
	t/unit/dump_test.c t/unit/watch_test.c
t_unit_unit_CPPFLAGS = $(test_cppflags)
t_unit_unit_LDADD = t/sim/libworld.a $(LDADD) $(CHECK_LIBS)

# The suites that start threads, so that TSan need not build the rest.
t_unit_threaded_SOURCES = t/unit/base_test.c t/unit/disk_test.c t/unit/main.c \
	t/unit/store_rig.c t/unit/store_threads_test.c
t_unit_threaded_CPPFLAGS = $(test_cppflags)
t_unit_threaded_LDADD = $(t_unit_unit_LDADD)

t_sim_sim_SOURCES = \
	t/sim/admin_client.c t/sim/admin_client.h t/sim/audit.c t/sim/audit.h t/sim/client.c \
	t/sim/client.h t/sim/coverage.c t/sim/coverage.h t/sim/fault_table.c \
	t/sim/faults.c t/sim/faults.h t/sim/main.c \
	t/sim/process.c t/sim/process.h t/sim/scenario.c t/sim/scenario.h t/sim/sim.c t/sim/sim.h \
	t/sim/timeline.c t/sim/timeline.h t/sim/watch.c t/sim/watch.h t/sim/workload.c \
	t/sim/workload.h
t_sim_sim_CPPFLAGS = $(test_cppflags)
t_sim_sim_LDADD = t/sim/libworld.a $(LDADD)

EXTRA_PROGRAMS = t/bench/mcload t/unit/threaded
t_bench_mcload_SOURCES = t/bench/dialect.c t/bench/dialect.h t/bench/mcload.c t/bench/wire.c \
	t/bench/wire.h t/bench/workload.c t/bench/workload.h
t_bench_mcload_CPPFLAGS = $(test_cppflags)
CLEANFILES = $(EXTRA_PROGRAMS) bench.svg fawnd.1

# The status page goes into the binary.
page_files = \
	src/server/page/icon.svg src/server/page/index.html src/server/page/page.css \
	src/server/page/page.js src/server/page/ring.js
nodist_libfawnd_a_SOURCES = page_files.c
EXTRA_DIST += src/server/page/embed $(page_files)
CLEANFILES += page_files.c

page_files.c: src/server/page/embed $(page_files)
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
.PHONY: lint lint-format lint-warnings lint-tidy lint-layers lint-shell lint-python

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
	CC='$(CC)' $(srcdir)/t/sim/mutants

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

lint: lint-format lint-layers lint-shell lint-python lint-warnings lint-tidy

lint-format:
	cd $(srcdir) && clang-format --dry-run --Werror $(c_files)

lint-layers:
	cd $(srcdir) && t/lint/layers src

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
