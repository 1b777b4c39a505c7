"""How long clients wait while the cluster changes. One set to six gets, at half load."""
import os
import pathlib
import random
import re
import signal
import statistics
import time

from harness import Node
from harness.relay import SlowNetwork
from rig import Contender, wait_ok

KEYS = 1_000_000
OUTAGE_SECONDS = 2.5
SLOW_SECONDS = 0.04


class Loaded:
    """A front and three back-ends, one of which is the manager, and a load to put on them."""

    def __init__(self, rig, report, **shape):
        self.rig, self.report = rig, report
        self.cluster = rig.fawnd_cluster(fronts=0, backs=3, **shape)
        front = self.cluster.add("front")
        wait_ok(self.cluster)
        self.ours, keys = Contender("fawnd", [front], self.cluster.backs), rig.scaled(KEYS)
        rig.fill(self.ours, keys=keys)
        self.settings = rig.half_load(self.ours, keys=keys, set_percent=100 / 7)

    def manager(self):
        address = self.rig.status(self.ours.fronts[0])["manager"]
        return next(node for node in self.cluster.nodes if node.peer_address == address)

    def other(self):
        return random.choice([node for node in self.cluster.backs if node is not self.manager()])

    def run(self, event):
        """Returns the load's report."""
        with self.rig.background_load(self.ours, **self.settings) as result:
            event()
        return result

    def outage(self, node, begin, end):
        def event():
            begin(node)
            time.sleep(OUTAGE_SECONDS)

        result = self.run(event)
        end(node)
        wait_ok(self.cluster)
        time.sleep(OUTAGE_SECONDS)
        return result

    def measure(self, what, *tries):
        """Calls the functions by turns, and shows the median and the worst wait of each."""
        if not re.search(self.rig.options.cases, " ".join(what)):
            return
        rounds = [[attempt() for attempt in tries] for _ in range(self.rig.options.tries)]
        for name, results in zip(what, zip(*rounds)):
            waits = [result["longest_us"] / 1000 for result in results]
            self.report.figure(f"{name}: median", statistics.median(waits), "ms")
            self.report.figure(f"{name}: worst", max(waits), "ms")
            self.report.figure(f"{name}: errors and misses",
                               sum(result["errors"] + result["misses"] for result in results))


def signal_machine(number):
    """Returns a function that signals a node and its etcd."""
    def send(node):
        children = pathlib.Path(f"/proc/{node.pid}/task").glob("*/children")
        for pid in [node.pid, *(int(pid) for file in children for pid in file.read_text().split())]:
            os.kill(pid, number)
    return send


CRASH = Node.kill, Node.start
FREEZE = signal_machine(signal.SIGSTOP), signal_machine(signal.SIGCONT)


def failover(rig, report):
    """one of three voters crashes or freezes; the longest wait in each try"""
    ours = Loaded(rig, report, voters=True)
    for name, choose, fault in [("a node crashes", ours.other, CRASH),
                                ("a machine freezes", ours.other, FREEZE),
                                ("the manager crashes, and its etcd", ours.manager, CRASH),
                                ("the manager's machine freezes", ours.manager, FREEZE)]:
        ours.measure([name], lambda: ours.outage(choose(), *fault))


def failover_etcd(rig, report):
    """the manager crashes, and etcd lives; the longest wait in each try"""
    ours = Loaded(rig, report, etcd=True)
    ours.measure(["the manager crashes"], lambda: ours.outage(ours.manager(), *CRASH))


def changes(rig, report):
    """a join, a drain and a rolling restart; the longest wait in each try"""
    ours = Loaded(rig, report, voters=True)
    cluster = ours.cluster

    def join():
        cluster.add()
        wait_ok(cluster)

    def drain():
        rig.drain(cluster, cluster.backs[-1])

    def rolling_restart():
        for node in cluster.backs:
            node.restart()
            wait_ok(cluster)

    ours.measure(["a join", "a drain"], lambda: ours.run(join), lambda: ours.run(drain))
    ours.measure(["a rolling restart"], lambda: ours.run(rolling_restart))


def slow_network(rig, report):
    """40 ms each way between all nodes must change no chain; give it --seconds 60"""
    cluster = rig.fawnd_cluster(fronts=0, backs=0, start=False)
    with SlowNetwork(rig, SLOW_SECONDS) as network:
        for _ in range(3):
            network.add_node(cluster, "both")
        wait_ok(cluster)
        ours, before = Contender.of("fawnd", cluster), cluster.stats("cluster")["epoch"]
        for name, set_percent in ("gets", 0), ("sets", 100):
            result = rig.load(ours, may_miss=True, keys=rig.scaled(KEYS), set_percent=set_percent)
            report.figure(f"{name}: median", result["p50_us"] / 1000, "ms")
            report.figure(f"{name}: longest wait", result["longest_us"] / 1000, "ms")
        report.figure("changes of the map", cluster.stats("cluster")["epoch"] - before)
        cluster.stop()


def balance(rig, report):
    """the fullest node against the mean, while one node grows into six"""
    cluster = rig.fawnd_cluster(both=1)
    ours = Contender.of("fawnd", cluster)
    rig.fill(ours, keys=rig.scaled(KEYS))
    for _ in range(5):
        cluster.add()
        wait_ok(cluster)
        ours.settle()
        held = [node.stats()["local_items"] for node in cluster.nodes]
        report.figure(f"{len(held)} nodes", max(held) / statistics.mean(held), "x")


def saturation(rig, report):
    """full load on every core must change no chain; give it --seconds 600"""
    cluster = rig.fawnd_cluster("-t", 2)
    cores = {rig.options.server_core, rig.options.load_core}
    for node in cluster.nodes:
        for thread in os.listdir(f"/proc/{node.pid}/task"):
            os.sched_setaffinity(int(thread), cores)
    before = cluster.stats("cluster")["epoch"]
    result = rig.load(Contender.of("fawnd", cluster), may_miss=True, keys=rig.scaled(KEYS),
                      set_percent=50, depth=32)
    report.figure("requests", result["requests"] / result["seconds"], "/s")
    report.figure("longest wait", result["longest_us"] / 1000, "ms")
    report.figure("changes of the map", cluster.stats("cluster")["epoch"] - before)


SCENARIOS = [failover, failover_etcd, changes, slow_network, balance, saturation]
