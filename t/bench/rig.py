"""Starts servers on one core and load on another, and measures them."""
import collections
import contextlib
import json
import os
import pathlib
import shutil
import statistics
import subprocess
import tempfile
import time

from harness import Lab, Server, wait_for
from harness.lab import LOOPBACK

HOURS = 4 * 3600  # bounds a load that ends by count or by signal
CHANGE_SECONDS_MAX = 600
SETTLE_STEP_SECONDS = 0.1
SETTLE_STEPS_MAX = 100
SETTLED_CPU_SHARE = 0.03
RAPL = pathlib.Path("/sys/class/powercap/intel-rapl:0")
BASELINE_MEMCACHED = "/usr/bin/memcached"

Sample = collections.namedtuple("Sample", "per_cpu_second per_second per_joule p99_us p999_us")


class Contender:
    """Everything that serves one set of clients, under one name."""

    def __init__(self, name, fronts, behind=()):
        self.name = name
        self.fronts = list(fronts)
        self.processes = [*fronts, *behind]

    @classmethod
    def of(cls, name, cluster):
        return cls(name, cluster.fronts, [node for node in cluster.nodes if node.role == "back"])

    def stats(self):
        return self.fronts[0].stats()

    def cpu_seconds(self):
        """User and system time of every thread, from the clock of clock_getcpuclockid(3)."""
        return sum(time.clock_gettime(~process.pid << 3 | 2) for process in self.processes)

    def proc(self, file, field):
        """A number from /proc/PID/`file`, summed over the processes."""
        return sum(int(line.split()[1]) for process in self.processes
                   for line in pathlib.Path(f"/proc/{process.pid}/{file}").read_text().splitlines()
                   if line.startswith(f"{field}:"))

    def own_memory_bytes(self):
        """Leaves out the page cache, which the kernel can take back."""
        return 1024 * (self.proc("status", "RssAnon") + self.proc("status", "RssShmem"))

    def settle(self):
        """Waits until the work that a load left behind is done."""
        for _ in range(SETTLE_STEPS_MAX):
            before = self.cpu_seconds()
            time.sleep(SETTLE_STEP_SECONDS)
            if self.cpu_seconds() - before < SETTLED_CPU_SHARE * SETTLE_STEP_SECONDS:
                return


def wait_quietly(condition, what):
    """Looks seldom, because the driver shares its core with the load."""
    wait_for(condition, what, CHANGE_SECONDS_MAX, poll_seconds=0.25)


def wait_ok(cluster):
    wait_quietly(cluster.is_ok, "state ok")


def joules():
    """What the processor package has used, or NaN without RAPL. The counter wraps."""
    try:
        return int((RAPL / "energy_uj").read_text()) / 1e6
    except OSError:
        return float("nan")


def memcached_programs():
    """Each memcached on PATH by name and version, Debian's first."""
    found = {}
    for program in filter(None, [shutil.which(BASELINE_MEMCACHED), *(
            shutil.which("memcached", path=directory) for directory in os.get_exec_path())]):
        found.setdefault(subprocess.check_output([program, "-V"], text=True).strip(), program)
    return found


class Rig(Lab):
    """A lab whose servers share one core. The driver and its loads run on another."""

    def __init__(self, options):
        options.dir.mkdir(parents=True, exist_ok=True)
        super().__init__(tempfile.mkdtemp(prefix="fawnd-bench-", dir=options.dir))
        self.options = options
        self.seed = 0

    def close(self):
        problems = super().close()
        shutil.rmtree(self.directory)
        return problems

    def on_server_core(self):
        return ["taskset", "--cpu-list", str(self.options.server_core)]

    def own(self, process):
        if isinstance(process, Server):
            process.command[:0] = self.on_server_core()
        return super().own(process)

    def scaled(self, count):
        return max(1, round(count * self.options.scale))

    def fawnd_flags(self, *flags):
        return ["-t", 1, "-m", 1024, "--request-timeout", 5, *flags, *self.options.fawnd_flags]

    def lone_fawnd(self, *flags, name="fawnd", durable=True):
        size = ["--store-size", "4g"] if durable else []
        return Contender.of(name, self.lone(*self.fawnd_flags(*size, *flags), durable=durable))

    def fawnd_cluster(self, *flags, **shape):
        return self.cluster(*self.fawnd_flags("--store-size", "4g", *flags), **shape)

    def drain(self, cluster, node):
        """Moves a node's data off it, and stops it."""
        self.fawnd("drain", "--peer", cluster.front.peer_address, node.peer_address, seconds=HOURS)
        node.ask_to_stop()
        node.wait_exit()
        cluster.nodes.remove(node)
        wait_ok(cluster)

    def tuned_memcached(self, *flags, program=BASELINE_MEMCACHED):
        """A large -R lets it finish a pipelined batch in one turn."""
        return self.memcached("-t", 1, "-m", 4096, "-R", 1000, *flags, program=program)

    def memcacheds(self, *flags):
        return [Contender(name, [self.tuned_memcached(*flags, program=program)])
                for name, program in memcached_programs().items()]

    def extstore(self, memory_megabytes):
        path = self.path("extstore")
        return Contender("memcached, extstore", [self.tuned_memcached(
            "-m", memory_megabytes, "-o", f"ext_path={path}:16G,ext_item_size=64,ext_item_age=1,"
            "ext_threads=32,ext_recache_rate=4000000000")])

    def pogocaches(self):
        if not shutil.which("pogocache"):
            return []
        port = self.port()
        command = ["pogocache", "-h", LOOPBACK, "-p", port, "--threads", 1]
        return [Contender("pogocache", [self.server("pogocache", command, port)])]

    def proxied_memcacheds(self):
        behind = [self.tuned_memcached() for _ in range(3)]
        return Contender("twemproxy + 3 memcached", [self.twemproxy(*behind)], behind)

    def load_command(self, contender, protocol="text", **settings):
        self.seed += 1
        settings = {"seed": self.seed, "seconds": self.options.seconds, **settings}
        return [self.options.mcload, *(f"--{name.replace('_', '-')}={value}"
                                       for name, value in settings.items()),
                protocol, *(front.port for front in contender.fronts)]

    def load(self, contender, may_miss=False, **settings):
        """Runs mcload with those settings, and returns its report."""
        report = json.loads(self.run(*self.load_command(contender, **settings),
                                     seconds=HOURS).stdout)
        assert not (report["errors"] or report["wrong"] or report["misses"] and not may_miss), \
            f"{contender.name} answered wrongly under {settings}: {report}"
        return report

    @contextlib.contextmanager
    def background_load(self, contender, **settings):
        """Yields a dict, which holds the report once the block has ended."""
        report = {}
        process = self.spawn(*self.load_command(contender, seconds=HOURS, **settings))
        time.sleep(0.5)
        yield report
        time.sleep(0.5)
        process.stop()
        report.update(json.loads(process.log()))
        assert not report["wrong"], f"{contender.name} answered wrongly: {report}"

    def fill(self, contender, value_bytes=256, **settings):
        """In batches that fit one TLS record, since memcached 1.6.18 stalls on longer ones."""
        self.load(contender, fill=1, seconds=HOURS, value_bytes=value_bytes, connections=4,
                  depth=max(1, 12000 // (value_bytes + 50)), **settings)
        contender.settle()

    def half_load(self, contender, **settings):
        """Those settings, paced at half the rate that the contender can take."""
        report = self.load(contender, may_miss=True, **{**settings, "seconds": 1})
        return {**settings, "rate": report["requests"] / report["seconds"] / 2}

    def sample(self, contender, **settings):
        """The CPU time includes what the servers put off until after the load."""
        os.sync()
        cpu_before, joules_before = contender.cpu_seconds(), joules()
        report = self.load(contender, **settings)
        used_joules = joules() - joules_before
        contender.settle()
        requests = report["requests"]
        return Sample(requests / (contender.cpu_seconds() - cpu_before),
                      requests / report["seconds"],
                      requests / used_joules if used_joules > 0 else float("nan"),
                      report["p99_us"], report["p999_us"])

    def interleave(self, measures):
        """Calls each function once a round. Returns the medians of the tuples that they return."""
        rounds = [[measure() for measure in measures] for _ in range(self.options.rounds)]
        return [[statistics.median(field) for field in zip(*results)] for results in zip(*rounds)]

    def fio(self, *arguments):
        """Runs one job on the servers' core and file system, and returns its report."""
        output = self.run(*self.on_server_core(), "fio", "--name=job", "--output-format=json",
                          "--filename=fio", "--time_based",
                          f"--runtime={round(self.options.seconds * 1000)}ms", *arguments,
                          cwd=self.directory, seconds=HOURS).stdout
        return json.loads(output[output.index("{"):])["jobs"][0]

    def device_reads(self):
        """Of the whole block device that holds the data; NaN if there is none."""
        device = self.directory.stat().st_dev
        path = pathlib.Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
        return int(path.read_text().split()[0]) if path.exists() else float("nan")
