"""Requests for each second of server CPU, against the peers."""
import functools
import re
import shutil
import time

from harness.lab import LOOPBACK
from rig import Contender, memcached_programs

KEYS = 1_000_000
DATA_BYTES = 256 * KEYS
GETS_AND_SETS = {f"{verb}, depth {depth}": {"set_percent": percent, "depth": depth}
                 for verb, percent in [("get", 0), ("set", 100)] for depth in (1, 32)}
GETS = {title: case for title, case in GETS_AND_SETS.items() if not case["set_percent"]}


def race(rig, report, contenders, cases, prefix="", **data):
    """Fills the contenders, then runs each case on all of them in turn."""
    data = {"keys": rig.scaled(KEYS), **data}
    cases = {prefix + title: case for title, case in cases.items()
             if re.search(rig.options.cases, prefix + title)}
    for contender in contenders if cases else []:
        rig.fill(contender, **data)
    for title, case in cases.items():
        samples = rig.interleave([functools.partial(rig.sample, contender, **data, **case)
                                  for contender in contenders])
        report.race(title, {each.name: sample for each, sample in zip(contenders, samples)})


def lone(rig, report):
    """a lone node with a data directory; 1M keys, 256-byte values, 32 connections"""
    race(rig, report, [rig.lone_fawnd(), *rig.memcacheds(), *rig.pogocaches()], GETS_AND_SETS)


def cluster(rig, report):
    """a front and three replicas, against a proxy and three unreplicated servers"""
    ours = Contender.of("fawnd, front + 3 replicas", rig.fawnd_cluster())
    race(rig, report, [ours, rig.proxied_memcacheds()], GETS_AND_SETS, "cluster ")


def both(rig, report):
    """three nodes that each serve clients and hold a replica, against a lone node"""
    ours = Contender.of("fawnd, 3 both", rig.fawnd_cluster(both=3))
    race(rig, report, [ours, rig.lone_fawnd(name="fawnd, lone")], GETS, "three nodes ")


def protocols(rig, report):
    """the binary and meta protocols"""
    contenders = [rig.lone_fawnd(), *rig.memcacheds()]
    for protocol in "binary", "meta":
        race(rig, report, contenders, GETS_AND_SETS, f"{protocol} ", protocol=protocol)


def mixes(rig, report):
    """multi-gets of 100 keys, one set to six gets, and Zipf keys"""
    race(rig, report, [rig.lone_fawnd(), *rig.memcacheds()], {
        "get of 100 keys": {"multi_get": 100},
        "1 set to 6 gets, depth 1": {"set_percent": 100 / 7},
        "1 set to 6 gets, depth 32": {"set_percent": 100 / 7, "depth": 32},
        "Zipf get, depth 32": {"zipf": 0.99, "depth": 32}})


def sizes(rig, report):
    """values of 32 bytes to 512 KB"""
    for size, name in (32, "32 B"), (1024, "1 KB"), (16384, "16 KB"), (524288, "512 KB"):
        cases = {title: case for title, case in GETS_AND_SETS.items()
                 if case["depth"] * size <= 2 ** 20}
        with type(rig)(rig.options) as fresh:
            race(fresh, report, [fresh.lone_fawnd(), *fresh.memcacheds()], cases, f"{name} ",
                 value_bytes=size, keys=rig.scaled(min(KEYS, DATA_BYTES // size)))


def tls(rig, report):
    """the text protocol over TLS"""
    key, certificate = rig.directory / "key.pem", rig.directory / "certificate.pem"
    rig.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", "/CN=localhost", "-keyout", key, "-out", certificate)
    flags = ["-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}"]
    ours = Contender("fawnd", [rig.node(*rig.fawnd_flags("--store-size", "4g", *flags))])
    peers = [Contender(name, [rig.tuned_memcached(*flags, program=program)])
             for name, program in memcached_programs().items()
             if "--enable-ssl" in rig.run(program, "-h").stdout]
    race(rig, report, [ours, *peers], GETS_AND_SETS, "TLS ", tls=1)


def many_keys(rig, report):
    """ten times the keys; the lead is the CPU that a request then takes, relative to 1M keys"""
    keys = {rig.lone_fawnd("--store-size", "16g", name=f"fawnd, {count:,} keys"): count
            for count in (rig.scaled(KEYS), rig.scaled(10 * KEYS))}
    for contender, count in keys.items():
        rig.fill(contender, keys=count)
        rig.load(contender, keys=count, depth=32, seconds=5)  # a page is mapped when first read
    for title, case in GETS_AND_SETS.items():
        samples = rig.interleave([functools.partial(rig.sample, contender, keys=count, **case)
                                  for contender, count in keys.items()])
        report.race(f"many keys {title}", {each.name: sample
                                           for each, sample in zip(keys, samples)})


def hot_key(rig, report):
    """one key through a front, against uniform keys"""
    ours, keys = Contender.of("fawnd", rig.fawnd_cluster()), rig.scaled(KEYS)
    rig.fill(ours, keys=keys)
    for title, case in GETS.items():
        samples = rig.interleave([functools.partial(rig.sample, ours, keys=count, **case)
                                  for count in (1, keys)])
        report.race(f"hot key {title}", dict(zip(["fawnd, one key", "fawnd, uniform"], samples)))


def idle(rig, report):
    """three nodes with nothing to do"""
    ours = Contender.of("fawnd", rig.fawnd_cluster(both=3))
    ours.settle()
    before = ours.cpu_seconds()
    time.sleep(rig.options.seconds)
    report.figure("CPU of all three", 100 * (ours.cpu_seconds() - before) / rig.options.seconds,
                  "% of a core")


def tool_commands(rig, port):
    seconds = max(1, round(rig.options.seconds))
    config = rig.directory / "mc-crusher.conf"
    config.write_text("".join(f"send=ascii_{verb},recv=blind_read,conns=16,key_prefix=crusher,"
                              "key_prealloc=0,value_size=256\n" for verb in ("set", "get")))
    for protocol in "text", "binary":
        yield f"memtier_benchmark, {protocol}", [
            "memtier_benchmark", "-s", LOOPBACK, "-p", port, "-P", f"memcache_{protocol}", "-t", 1,
            "-c", 32, "--pipeline", 32, "--test-time", seconds, "--hide-histogram"]
    yield "mc-crusher", ["mc-crusher", "--conf", config, "--ip", LOOPBACK, "--port", port,
                         "--timeout", seconds]


def tools(rig, report):
    """memtier_benchmark and mc-crusher, those that are on PATH, must meet no error"""
    for ours in rig.lone_fawnd(name="lone"), Contender.of("cluster", rig.fawnd_cluster()):
        for name, command in tool_commands(rig, ours.fronts[0].port):
            if not shutil.which(command[0]):
                continue
            before, cpu_before = ours.stats(), ours.cpu_seconds()
            result = rig.run(*command, seconds=rig.options.seconds + 60)
            assert "error" not in result.stderr.lower(), result.stderr
            requests = sum(ours.stats()[stat] - before[stat] for stat in ("cmd_get", "cmd_set"))
            report.figure(f"{name}, {ours.name}", requests / (ours.cpu_seconds() - cpu_before),
                          "/CPU-second")


SCENARIOS = [lone, cluster, both, protocols, mixes, sizes, tls, many_keys, hot_key, idle, tools]
