"""How long clients wait while the cluster changes. One set to six gets, at half load."""
import functools
import os
import statistics
import time

from rig import Contender, wait_ok

KEYS = 1_000_000
OUTAGE_SECONDS = 2.5


def loaded_cluster(rig):
    """Returns the cluster, and a function that runs an event under load and reports on it."""
    cluster = rig.fawnd_cluster()
    ours, keys = Contender.of("fawnd", cluster), rig.scaled(KEYS)
    rig.fill(ours, keys=keys)
    settings = rig.half_load(ours, keys=keys, set_percent=100 / 7)

    def under_load(event):
        with rig.background_load(ours, **settings) as result:
            event()
        return result

    return cluster, under_load


def show_worst(report, what, results):
    report.figure(f"{what}, longest wait", max(each["longest_us"] for each in results) / 1000, "ms")
    report.figure(f"{what}, errors and misses",
                  sum(each["errors"] + each["misses"] for each in results))


def failover(rig, report):
    """a back-end is killed or frozen, and comes back; the worst of the rounds"""
    cluster, under_load = loaded_cluster(rig)

    def outage(begin, end):
        begin()
        time.sleep(OUTAGE_SECONDS)
        end()
        wait_ok(cluster)

    victims = [cluster.backs[turn % 3] for turn in range(rig.options.rounds)]
    show_worst(report, "kill -9", [under_load(functools.partial(outage, node.kill, node.start))
                                   for node in victims])
    show_worst(report, "SIGSTOP", [under_load(functools.partial(outage, node.pause, node.resume))
                                   for node in victims])


def changes(rig, report):
    """a join, a drain and a rolling restart; the worst of the rounds"""
    cluster, under_load = loaded_cluster(rig)

    def join():
        cluster.add()
        wait_ok(cluster)

    def drain():
        rig.drain(cluster, cluster.backs[0])

    def rolling_restart():
        for node in cluster.backs:
            node.restart()
            wait_ok(cluster)

    events = join, drain, rolling_restart
    rounds = [[under_load(event) for event in events] for _ in range(rig.options.rounds)]
    for event, results in zip(events, zip(*rounds)):
        show_worst(report, event.__name__.replace("_", " "), results)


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


SCENARIOS = [failover, changes, balance, saturation]
