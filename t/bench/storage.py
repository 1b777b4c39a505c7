"""What the store costs in memory, disk and time."""
import functools
import os
import time

from harness import Text, wait_for
from harness.files import drop_from_page_cache
from rig import HOURS, Contender, wait_ok, wait_quietly

MILLION = 1_000_000
MEGABYTE = 2 ** 20
LIVE_SHARE = 0.7


def memory(rig, report):
    """the process's own memory for each key added from 1M to 8M; 32-byte values"""
    ours, few, many = rig.lone_fawnd("--store-size", "32g"), rig.scaled(MILLION), rig.scaled(8e6)
    rig.fill(ours, keys=few, value_bytes=32)
    before = ours.own_memory_bytes()
    rig.fill(ours, first_key=few, keys=many - few, value_bytes=32)
    assert ours.stats()["curr_items"] == many
    report.figure(f"memory at {many:,} keys", ours.own_memory_bytes() / MEGABYTE, "MB")
    report.figure("for each added key", (ours.own_memory_bytes() - before) / (many - few), "bytes")


def small_caches(rig):
    return [rig.lone_fawnd("-m", 64, durable=False), *rig.memcacheds("-m", 64)]


def density(rig, report):
    """items held in -m 64; 16-byte keys, 32-byte values"""
    for contender in small_caches(rig):
        # Any faster, and memcached's eviction falls behind and it refuses some.
        rig.fill(contender, keys=3 * MILLION, value_bytes=32, rate=200000)
        report.figure(f"{contender.name}, items", contender.stats()["curr_items"])
        report.figure(f"{contender.name}, peak RSS", contender.proc("status", "VmHWM") / 1024, "MB")


def hit_ratio(rig, report):
    """-m 64 as a look-aside cache of 2M Zipf keys; 256-byte values"""
    for contender in small_caches(rig):
        for scan_percent in 0, 20:
            for seed in scan_percent + 1, scan_percent + 2:  # the first run warms the cache
                result = rig.load(contender, may_miss=True, keys=2 * MILLION, zipf=0.99, refill=1,
                                  scan_percent=scan_percent, depth=32, connections=4, seed=seed,
                                  requests=rig.scaled(4 * MILLION), seconds=HOURS)
            report.figure(f"{contender.name}, hits with {scan_percent}% scans",
                          100 * result["hits"] / result["requests"], "%")
        report.figure(f"{contender.name}, peak RSS", contender.proc("status", "VmHWM") / 1024, "MB")


def seconds_to_serve(node, key_count):
    """From the start of the process until keys from all over the ring have hit."""
    keys = [f"key:{number:012}" for number in range(0, key_count, max(1, key_count // 500))]
    began = time.monotonic()
    node.spawn()
    wait_for(node.is_listening, "the port", poll_seconds=0.002)
    with Text(node.endpoint) as client:
        assert len(client.get_many(keys)) == len(keys)
    return time.monotonic() - began


def restart(rig, report):
    """until 10M keys are served again, each time just after a million sets; 64-byte values"""
    ours, keys = rig.lone_fawnd("--request-timeout", 60), rig.scaled(10 * MILLION)
    node = ours.fronts[0]
    rig.fill(ours, keys=keys, value_bytes=64)

    def measure(end):
        rig.load(ours, keys=keys, value_bytes=64, set_percent=100, depth=32, seconds=HOURS,
                 requests=rig.scaled(MILLION))
        end()
        return [seconds_to_serve(node, keys)]

    results = rig.interleave([functools.partial(measure, end) for end in (node.stop, node.kill)])
    for name, (seconds,) in zip(["after a clean stop", "after kill -9"], results):
        report.figure(name, seconds, "s")


def mostly_live_store(rig):
    """Returns a node that may not evict, how many keys it holds, and how many fill the store."""
    megabytes = max(64, rig.scaled(512))
    ours = rig.lone_fawnd("--store-size", f"{megabytes}m", "-M")
    rig.fill(ours, keys=10000)
    capacity = megabytes * MEGABYTE * 10000 // ours.stats()["store_appended_bytes"]
    rig.fill(ours, keys=int(LIVE_SHARE * capacity))
    return ours, int(LIVE_SHARE * capacity), capacity


def amplification(rig, report):
    """bytes written to files for each byte of record, in uniform overwrites at 70% live"""
    ours, keys, capacity = mostly_live_store(rig)

    def written():
        return ours.proc("io", "write_bytes"), ours.stats()["store_appended_bytes"]

    for turn in range(1, 11):
        before = written()
        result = rig.load(ours, keys=keys, set_percent=100, depth=32, requests=capacity,
                          seconds=HOURS)
        after = written()
        report.figure(f"store-size {turn} of 10, at {capacity / result['seconds']:,.0f} sets/s",
                      (after[0] - before[0]) / (after[1] - before[1]), "x")


def maintenance(rig, report):
    """gets at half load during compaction, index growth, split and merge"""
    def show(what, result):
        assert not result["errors"], result
        report.figure(f"p99.9 during {what}", result["p999_us"] / 1000, "ms")

    ours, keys, capacity = mostly_live_store(rig)
    show("nothing but gets", rig.load(ours, **rig.half_load(ours, keys=keys)))
    rig.load(ours, keys=keys, set_percent=100, depth=32, requests=capacity, seconds=HOURS)
    settings = rig.half_load(ours, keys=keys, set_percent=50, time_sets=0)
    before = ours.stats()["store_compactions"]
    result = rig.load(ours, **settings)
    show(f"{ours.stats()['store_compactions'] - before} compactions", result)
    ours.fronts[0].stop()

    ours = rig.lone_fawnd()
    rig.fill(ours, keys=rig.scaled(MILLION // 4))
    before = ours.stats()["hash_bytes"]
    with rig.background_load(ours, **{**settings, "keys": 1000 * MILLION}) as result:
        wait_quietly(lambda: ours.stats()["hash_bytes"] >= 1.5 * before, "the index to grow")
    show(f"index growth from {before:,} to {ours.stats()['hash_bytes']:,} bytes", result)
    ours.fronts[0].stop()

    cluster = rig.fawnd_cluster("--replicas", 1, both=1)
    ours = Contender("fawnd", [cluster.front])
    rig.fill(ours, keys=rig.scaled(MILLION))
    settings = rig.half_load(ours, keys=rig.scaled(MILLION))
    settings["rate"] /= 2  # half of the gets are about to take a hop, on the same core

    def join():
        for _ in range(3):
            cluster.add()
        wait_ok(cluster)

    def drain():
        for node in cluster.nodes[1:]:
            rig.drain(cluster, node)

    for change in join, drain:
        before = cluster.stats("cluster")["ranges"]
        with rig.background_load(ours, **settings) as result:
            change()
        show(f"{change.__name__}s, from {before} to {cluster.stats('cluster')['ranges']} ranges",
             result)


def cold(rig, report):
    """gets of 1 KB values that are not in the page cache, 32 at a time"""
    data = {"keys": rig.scaled(4 * MILLION), "value_bytes": 1024}
    ours, theirs = rig.lone_fawnd("--store-size", "16g"), rig.extstore(max(64, rig.scaled(1024)))
    rig.fill(ours, **data)
    rig.fill(theirs, rate=50000, **data)  # any faster, and it evicts what it has not written

    def measure(contender, counter, connections):
        if contender is ours:  # pages stay cached while they are mapped
            ours.fronts[0].stop()
        drop_from_page_cache(rig.directory)
        if contender is ours:
            ours.fronts[0].start().wait_state("ok")
            ours.settle()
        before = contender.stats()[counter], rig.device_reads()
        result = rig.load(contender, may_miss=contender is theirs, connections=connections,
                          depth=32 // connections, **data)
        return (result["hits"] / result["seconds"],
                100 * (contender.stats()[counter] - before[0]) / result["hits"],
                (rig.device_reads() - before[1]) / result["hits"])

    def raw():
        return [rig.fio("--rw=randread", "--bs=4k", "--direct=1", "--ioengine=libaio",
                        "--iodepth=32", f"--size={data['keys']}k")["read"]["iops"]]

    cases = [(contender, counter, connections) for connections in (32, 2)
             for contender, counter in ((ours, "store_device_reads"), (theirs, "get_extstore"))]
    *results, (iops,) = rig.interleave([*(functools.partial(measure, *case) for case in cases),
                                        raw])
    report.figure("fio, random reads of one page", iops, "/s")
    for (contender, _, connections), (rate, share, reads) in zip(cases, results):
        name = f"{contender.name}, {connections} connections"
        report.figure(f"{name}, hits ({rate / iops:.0%} of fio)", rate, "/s")
        report.figure(f"{name}, hits that it read from a file", share, "%")
        report.figure(f"{name}, device reads for a hit", reads)


def sync_always(rig, report):
    """sets under --sync always from 32 connections, against single synced writes"""
    ours = rig.lone_fawnd("--sync", "always")

    def sets():
        os.sync()
        result = rig.load(ours, set_percent=100)
        return [result["requests"] / result["seconds"]]

    def raw():
        os.sync()
        return [rig.fio("--rw=write", "--bs=304", "--fdatasync=1", "--size=64m")["write"]["iops"]]

    (rate,), (iops,) = rig.interleave([sets, raw])
    report.figure("fio, write and fdatasync", iops, "/s")
    report.figure(f"fawnd, sets ({rate / iops:.1f}x fio)", rate, "/s")


SCENARIOS = [memory, density, hit_ratio, restart, amplification, maintenance, cold, sync_always]
