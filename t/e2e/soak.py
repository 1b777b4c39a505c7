"""A full cluster under random faults for $SOAK_SECONDS. `make soak-cluster` runs it."""
import os
import pathlib
import random
import time

from harness.files import disk_use_bytes
from harness.load import Load

STORE_BYTES = 64 * 2 ** 20
CHURN_KEYS = 50000
WARM_UP_ROUNDS = 12  # fill the store twice, since files and buffers grow until then
GROWTH_MAX = 1.25


def kill_one(cluster, load, draw):
    draw.choice(cluster.backs[1:]).kill()
    load.wait_progress()


def kill_two(cluster, load, draw):
    for node in draw.sample(cluster.backs[1:], 2):
        node.kill()
    load.wait_progress()


def restart_at_once(cluster, load, draw):
    draw.choice(cluster.backs[1:]).kill()


def stop_one(cluster, load, draw):
    draw.choice(cluster.backs[1:]).stop()
    load.wait_progress()


def freeze_one(cluster, load, draw):
    node = draw.choice(cluster.backs)
    node.pause()
    load.wait_progress()
    node.resume()


FAULTS = [kill_one, kill_two, restart_at_once, stop_one, freeze_one]


def churn(client, draw, latest):
    """Mixed sizes and deadlines, well past what the store holds. A hit must be the latest value."""
    for _ in range(1500):
        key, seed = draw.randrange(CHURN_KEYS), draw.randbytes(8)
        repeats = int(2 ** draw.uniform(0, 14))
        client.set(key, seed * repeats, ttl=draw.choice([0, 0, 2, 60]))
        latest[key] = seed, repeats
    for key, value in client.get_many(draw.sample(range(CHURN_KEYS), 2000)).items():
        assert value == latest[key][0] * latest[key][1]


def resources(node):
    """Kilobytes of its own memory, and descriptors."""
    status = pathlib.Path(f"/proc/{node.pid}/status").read_text().split()
    return int(status[status.index("RssAnon:") + 1]), len(os.listdir(f"/proc/{node.pid}/fd"))


def test_soak(lab):
    seed = int(os.environ.get("SOAK_SEED", time.time()))
    print(f"SOAK_SEED={seed}")
    draw, latest, samples = random.Random(seed), {}, []
    cluster = lab.cluster("--store-size", f"{STORE_BYTES // 2 ** 20}m", "--request-timeout", 50,
                          "--repair-delay", 2, fronts=2, backs=4)
    survivors = [*cluster.fronts, cluster.backs[0]]
    for _ in range(WARM_UP_ROUNDS):
        churn(cluster.text(), draw, latest)
    assert cluster.stats()["evictions"] > 0
    deadline = time.monotonic() + float(os.environ["SOAK_SECONDS"])
    while time.monotonic() < deadline or len(samples) < 4:
        churn(cluster.text(), draw, latest)
        cluster.front.close_clients()
        fault = draw.choice(FAULTS)
        with Load(*cluster.fronts, evicts=True) as load:
            load.wait_progress()
            fault(cluster, load, draw)
            cluster.start()
        assert not load.errors_by_name()
        assert all(disk_use_bytes(node) <= STORE_BYTES for node in cluster.backs)
        samples.append([figure for node in survivors for figure in resources(node)])
        print(f"{fault.__name__:<16} memory (KB) and descriptors: {samples[-1]}")

    half = len(samples) // 2
    for early, late in zip(zip(*samples[:half]), zip(*samples[half:])):
        assert max(late) <= GROWTH_MAX * max(early)
