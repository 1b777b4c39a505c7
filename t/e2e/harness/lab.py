"""A Lab starts processes, and owns them until it is closed."""
import json
import os
import pathlib
import shutil
import subprocess

from .ports import reserve_ports
from .process import SANITIZER_REPORT, Process, popen, system_program
from .servers import Cluster, Etcd, Node, Server
from .wait import PATIENCE_SECONDS

LOOPBACK = "127.0.0.1"
ROOT = pathlib.Path(__file__).resolve().parents[3]
AS_THIS_USER = ["-u", "root"] if os.geteuid() == 0 else []
MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"
# A busy machine must not turn a wait into an error.
PATIENT = ["--request-timeout", PATIENCE_SECONDS - 10]


def fawnd_path():
    path = pathlib.Path(os.environ.get("FAWND", ROOT / "fawnd")).resolve()
    assert os.access(path, os.X_OK), f"there is no {path}: build it, or set $FAWND"
    return path


class Lab:
    def __init__(self, directory):
        self.directory = pathlib.Path(directory)
        self.processes = []
        self.claims = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        problems = self.close()
        assert not problems, "\n".join(problems)

    def port(self, count=1):
        """A port, or the first of several in a row, that is this lab's until it closes."""
        port, claim = reserve_ports(count)
        self.claims.append(claim)
        return port

    def peer_address(self, host=LOOPBACK):
        """With room after it for the two ports of a voter's etcd."""
        return f"{host}:{self.port(3)}"

    def path(self, name):
        """A path for the next process's files."""
        return self.directory / f"{name}-{len(self.processes)}"

    def own(self, process):
        self.processes.append(process)
        return process

    def run(self, *command, check=True, input=None, env=None, text=True, cwd=None,
            seconds=PATIENCE_SECONDS):
        """Runs a program to its end. Returns a CompletedProcess with what it printed."""
        with popen(command, env, cwd=cwd, text=text, errors="replace" if text else None,
                   stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
            try:
                out, err = child.communicate(input, seconds)
            finally:
                child.kill()
        outcome = f"{child.args} exited with {child.returncode}\n{out}\n{err}"
        assert not SANITIZER_REPORT.search(str(err)), outcome
        assert child.returncode == 0 or not check, outcome
        return subprocess.CompletedProcess(child.args, child.returncode, out, err)

    def fawnd(self, *arguments, **options):
        """Runs a subcommand, or a command line that fawnd refuses, as run() does."""
        return self.run(fawnd_path(), *arguments, **options)

    def refusal(self, *flags, env=None):
        """The one line with which fawnd refuses to start. It has a free port unless given one."""
        named = {"-l", "-s"} & set(map(str, flags))
        place = [] if named else ["-l", LOOPBACK, "-p", self.port()]
        result = self.fawnd(*AS_THIS_USER, *place, *flags, env=env, check=False)
        assert result.returncode > 0 and result.stdout == "", result
        assert len(result.stderr.splitlines()) == 1, result.stderr
        return result.stderr

    def status(self, node, *flags):
        """What `fawnd status --json` learns from that node."""
        return json.loads(self.fawnd("status", node.peer_address, "--json", *flags).stdout)

    def spawn(self, *command, env=None):
        """Starts any program. It must run until stopped, or be waited for with wait_exit()."""
        log_path = self.path(pathlib.Path(command[0]).name).with_suffix(".log")
        return self.own(Process(command, log_path, env)).spawn()

    def server(self, name, command, port, env=None):
        """Starts any program that listens on `port`, and waits until it does."""
        log_path = self.path(name).with_suffix(".log")
        return self.own(Server(command, log_path, LOOPBACK, port, env)).start()

    def memcached(self, *flags, program="memcached"):
        port = self.port()
        return self.server("memcached", [program, *AS_THIS_USER, "-l", LOOPBACK, "-p", port,
                                         *flags], port)

    def twemproxy(self, *servers, flags=()):
        port, config = self.port(), self.path("twemproxy").with_suffix(".yml")
        config.write_text(f"pool:\n  listen: {LOOPBACK}:{port}\n  hash: murmur\n"
                          "  distribution: modula\n  servers:\n"
                          + "".join(f"    - {server.address}:1\n" for server in servers))
        return self.server("twemproxy", [system_program("nutcracker"), "-c", config, "-a", LOOPBACK,
                                         "-s", self.port(), *flags], port)

    def etcd(self, *flags):
        path, port = self.path("etcd"), self.port()
        clients, peers = f"http://{LOOPBACK}:{port}", f"http://{LOOPBACK}:{self.port()}"
        command = ["etcd", "--name", "test", "--data-dir", path,
                   "--listen-client-urls", clients, "--advertise-client-urls", clients,
                   "--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
                   "--initial-cluster", f"test={peers}",
                   "--heartbeat-interval", 20, "--election-timeout", 200, *flags]
        etcd = self.own(Etcd(command, path.with_suffix(".log"), LOOPBACK, port))
        return etcd.start().wait_healthy()

    def node(self, *flags, durable=True, role=None, host=LOOPBACK, listen=True, unix=False,
             wrapper=(), env=None, start=True, peer_address=None):
        """Starts one fawnd, and waits only until it listens. Later flags override ours.

        durable=False leaves out --data-dir, and listen=False leaves out -l and -p.
        With unix=True, clients come through a Unix socket.
        A role makes it a cluster node. `wrapper` is a command that execs it, such as prlimit.
        With start=False, call start() or spawn() on the result.
        """
        path, port = self.path(role or "lone"), self.port()
        command = [*wrapper, fawnd_path(), *AS_THIS_USER, "-t", 2, *PATIENT]
        command += ["-l", host, "-p", port] if listen and not unix else []
        command += ["-s", path.with_suffix(".sock")] if unix else []
        command += ["--data-dir", path] if durable else []
        peer_address = peer_address or (self.peer_address(host) if role else None)
        command += ["--role", role, "--peer-listen", peer_address] if role else []
        node = self.own(Node([*command, *flags], path.with_suffix(".log"), host, port, env))
        node.endpoint = path.with_suffix(".sock") if unix else node.endpoint
        node.role = role or "both"
        node.data_dir = path if durable else None
        node.peer_address = peer_address
        node.wrapper = wrapper
        return node.start() if start else node

    def lone(self, *flags, **options):
        """A lone node in state ok, as a Cluster of one. Takes the options of node()."""
        return Cluster([self.node(*flags, start=False, **options)]).start()

    def cluster(self, *flags, fronts=None, backs=None, both=0, etcd=None, voters=0, start=True,
                **options):
        """A front and three back-ends in state ok; both=3 gives three `both` nodes instead.

        `etcd` is True or an Etcd. With voters=True, or 5, the first nodes are the voters.
        The flags, and the options of node(), go to every node.
        """
        fronts = (0 if both else 1) if fronts is None else fronts
        backs = (0 if both else 3) if backs is None else backs
        etcd = self.etcd() if etcd is True else etcd
        nodes = []
        voters = 3 if voters is True else voters
        listed = [self.peer_address() for _ in range(voters)]

        def make_node(role, *more_flags, **more_options):
            join = ["--join", ",".join(node.peer_address for node in nodes)] if nodes else []
            join = ["--voters", ",".join(listed)] if voters else join
            join = [] if "--voters" in more_flags else join
            place = {"peer_address": listed[len(nodes)]} if len(nodes) < voters else {}
            return self.node(*(["--etcd", etcd.url] if etcd else join), *flags, *more_flags,
                             role=role, start=False, **{**place, **options, **more_options})

        for role in ["front"] * fronts + ["both"] * both + ["back"] * backs:
            nodes.append(make_node(role))
        cluster = Cluster(nodes, etcd, make_node)
        return cluster.start() if start else cluster

    def close_clients(self):
        for process in self.processes:
            if isinstance(process, Server):
                process.close_clients()

    def problems(self):
        return [problem for process in self.processes if (problem := process.problem())]

    def close(self):
        """Stops everything, and returns what went wrong."""
        self.close_clients()
        problems = self.problems()
        running = [process for process in self.processes if process.running]
        for process in running:
            if isinstance(process, Node):
                process.ask_to_stop()
            else:
                process.child.kill()
        for process in running:
            try:
                process.wait_clean_exit() if isinstance(process, Node) else process.wait_exit()
            except AssertionError as failure:
                problems.append(str(failure))
        # A voter's etcd has set aside over 100 MB, and pytest keeps the last runs' directories.
        for wal in self.directory.glob("*/etcd/data-*/member/wal"):
            shutil.rmtree(wal, ignore_errors=True)
        for claim in self.claims:
            claim.close()
        return problems or self.problems()
