"""The servers that a Lab starts."""
import contextlib
import http.client
import json
import os
import shutil
import signal

from .binary import Binary
from .process import Process, children_of, has_ended
from .text import Connection, Text
from .wait import PATIENCE_SECONDS, wait_equal, wait_for


class Server(Process):
    """A process that listens on `port`."""

    def __init__(self, command, log_path, host, port, env=None):
        super().__init__(command, log_path, env)
        self.host = host
        self.port = port
        self.address = f"{host}:{port}"
        self.endpoint = host, port
        self.clients = []

    def connect(self, kind, **options):
        """The connection is closed at the end of the test."""
        self.clients.append(client := kind(self.endpoint, **options))
        return client

    def text(self, **options):
        return self.connect(Text, **options)

    def binary(self, **options):
        return self.connect(Binary, **options)

    def close_clients(self):
        while self.clients:
            self.clients.pop().close()

    def stats(self, *group):
        with Text(self.endpoint) as client:
            return client.stats(*group)

    def is_listening(self):
        self.assert_alive()
        try:
            Connection(self.endpoint).close()
        except (ConnectionError, FileNotFoundError):
            return False
        return True

    def wait_listening(self):
        wait_for(self.is_listening, lambda: self.describe("to listen"))
        return self

    def start(self):
        """Starts it, or starts it again with the same command line, and waits for its port."""
        return self.spawn().wait_listening()

    def restart(self):
        self.stop()
        return self.start()


class Node(Server):
    """One fawnd."""

    role = "both"
    data_dir = None
    peer_address = None
    wrapper = ()
    orphans = ()  # what it had started, such as a voter's etcd, when it was last killed

    def is_listening(self):
        """Its port is bound before it has locked its directory or begun to handle signals, so
        this waits until it has taken a connection and closed it."""
        self.assert_alive()
        try:
            with Connection(self.endpoint) as probe:
                probe.half_close()
                probe.read_until_closed()
        except OSError:
            return False
        return True

    def kill(self):
        self.orphans = children_of(self.pid)
        super().kill()

    def wait_orphans(self):
        wait_for(lambda: all(map(has_ended, self.orphans)), f"the children of {self} to end")

    def wipe(self):
        assert not self.running
        self.wait_orphans()
        shutil.rmtree(self.data_dir)

    def cluster_stats(self):
        self.assert_alive()
        return self.stats("cluster")

    def wait_state(self, state):
        wait_for(lambda: self.cluster_stats()["state"] == state,
                 lambda: f"state {state} on {self}, which has {self.cluster_stats()}")
        return self


class Etcd(Server):
    clean_exits = (0, -signal.SIGTERM)

    @property
    def url(self):
        return f"http://{self.address}"

    def request(self, path, body=None):
        """Returns the decoded JSON."""
        connection = http.client.HTTPConnection(self.host, self.port, timeout=PATIENCE_SECONDS)
        try:
            connection.request(*(("GET", path) if body is None
                                 else ("POST", path, json.dumps(body))))
            return json.load(connection.getresponse())
        finally:
            connection.close()

    def wait_healthy(self):
        wait_for(lambda: self.request("/health").get("health") == "true", "a healthy etcd")
        return self


class Cluster:
    """The nodes that a client sees as one server; a lone node is a cluster of one.

    host, port, address, text(), binary() and stats() are those of `front`.
    """

    def __init__(self, nodes, etcd=None, make_node=None):
        self.nodes = nodes
        self.etcd = etcd
        self.make_node = make_node

    def __getattr__(self, name):
        if name in ("host", "port", "address", "text", "binary", "stats"):
            return getattr(self.front, name)
        raise AttributeError(name)

    @property
    def fronts(self):
        """The nodes that serve clients."""
        return [node for node in self.nodes if node.role != "back"]

    @property
    def backs(self):
        """The nodes that hold data."""
        return [node for node in self.nodes if node.role != "front"]

    @property
    def front(self):
        """The first node: without etcd, the founder and so the manager."""
        return self.nodes[0]

    def running_nodes(self):
        return [node for node in self.nodes if node.running]

    def add(self, role="back", *flags, **options):
        """Starts one more node, and waits for its port. Takes the options of Lab.node()."""
        node = self.make_node(role, *flags, **options)
        self.nodes.append(node)
        return node.start()

    def is_ok(self):
        views = [node.cluster_stats() for node in self.running_nodes()]
        up = sum(node.running for node in self.backs)
        return all((view["state"], view["nodes_up"], view["epoch"]) == ("ok", up, views[0]["epoch"])
                   for view in views)

    def wait_ok(self):
        """Until the running nodes agree that all is well with them. Resume paused ones first."""
        wait_for(self.is_ok, lambda: "state ok: " + "".join(
            f"\n{node}: {node.cluster_stats()}" for node in self.running_nodes()))
        return self

    def wait_at_rest(self):
        """Until it is ok, and has finished with every connection that has been closed."""
        wait_equal(lambda: self.stats()["curr_connections"], 1)
        return self.wait_ok()

    def start(self):
        """Starts the nodes that are not running, with their old command lines, and waits for ok."""
        for node in [node.spawn() for node in self.nodes if not node.running]:
            node.wait_listening()
        return self.wait_ok()

    def stop(self):
        for node in self.running_nodes():
            node.ask_to_stop()
        for node in self.running_nodes():
            node.wait_clean_exit()

    def kill(self):
        """kill -9 of every node and its etcd, at one moment as far as they can tell."""
        for node in self.running_nodes():
            node.pause()
        for pid in [pid for node in self.running_nodes() for pid in children_of(node.pid)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for node in self.running_nodes():
            node.kill()

    def crash(self):
        """Kills every node and starts it again."""
        self.kill()
        return self.start()
