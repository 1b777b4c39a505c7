"""Crashes in the middle of the store's own work, and reads that need the device."""
import contextlib
import ctypes
import os
import pathlib
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from harness.files import drop_from_page_cache

KEYS = range(6000)
BATCH = 40
BATCHES_MAX = 20000
SEGMENT_KIND_OFFSET = 10
SEGMENT_COMPACTED = b"\2\0"
IO_URING_SETUP = 425


def is_compaction_output(path):
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        return (path.suffix == ".segment"
                and os.pread(file.fileno(), 2, SEGMENT_KIND_OFFSET) == SEGMENT_COMPACTED)


def is_checkpoint(path):
    return path.suffix == ".index"


def churn(client, allowed, draw):
    """Overwrites and deletes until the server dies. Keeps the values that each key may have."""
    with contextlib.suppress(ConnectionError):
        for _ in range(BATCHES_MAX):
            batch = {key: draw.randbytes(1000) if draw.random() < 0.9 else None
                     for key in draw.sample(KEYS, BATCH)}
            for key, value in batch.items():
                allowed[key].append(value)
            client.send(b"".join(b"set %d 0 0 1000\r\n%s\r\n" % (key, value) if value
                                 else b"delete %d\r\n" % key for key, value in batch.items()))
            for key, value in batch.items():
                assert client.read_line() in (b"STORED", b"DELETED", b"NOT_FOUND")
                allowed[key] = [value]


@pytest.mark.parametrize("is_work", [is_compaction_output, is_checkpoint],
                         ids=["compaction", "checkpoint"])
def test_kill_9_as_the_store_writes_its_own_files_loses_nothing(deploy, is_work):
    server = deploy("--store-size", "16m", "-M")
    allowed, draw = {key: [None] for key in KEYS}, random.Random(1)
    for turn in range(3):
        directory = server.backs[turn % len(server.backs)].data_dir
        old = set(filter(is_work, directory.iterdir()))
        with ThreadPoolExecutor(1) as pool:
            writing = pool.submit(churn, server.text(), allowed, draw)
            try:
                wait_for(lambda: writing.done() or set(filter(is_work, directory.iterdir())) - old,
                         "a new file", poll_seconds=0.001)
                assert not writing.done(), writing.result()
            finally:
                server.kill()
            writing.result()
        found = server.start().text().get_many(KEYS)
        assert [key for key in KEYS if found.get(key) not in allowed[key]] == []
        allowed.update((key, [found.get(key)]) for key in KEYS)


def can_use_io_uring(node):
    ring = ctypes.CDLL(None).syscall(IO_URING_SETUP, 1, ctypes.create_string_buffer(256))
    if ring >= 0:
        os.close(ring)
    return ring >= 0 and "liburing" in pathlib.Path(f"/proc/{node.pid}/maps").read_text()


def uses_io_uring(node):
    return "io_uring" in pathlib.Path(f"/proc/{node.pid}/maps").read_text()


@pytest.mark.threaded
@pytest.mark.parametrize("engine", [[], ["-o", "no_io_uring"]], ids=["default", "threads"])
@pytest.mark.parametrize("shape", ["lone", "cluster"])
def test_cold_reads_and_overwrites_keep_their_order(lab_on_disk, shape, engine):
    server = getattr(lab_on_disk, shape)(*engine)
    keys = random.Random(1).sample(range(2000), 2000)
    server.text().set_many({key: "%7d " % key * 1000 for key in sorted(keys)})
    server.stop()
    drop_from_page_cache(lab_on_disk.directory)
    client = server.start().text()

    def hit(key, value):
        return f"VALUE {key} 0 {len(value)}\r\n{value}\r\nEND\r\n"

    client.set("warm", "x")
    for start in range(0, len(keys), 100):
        reads, writes = keys[start:start + 90], keys[start + 90:start + 100]
        client.expect(
            "".join(f"get {key}\r\nget warm\r\n" for key in reads)
            + "".join(f"append {key} 0 0 1\r\n!\r\nget {key}\r\n" for key in writes),
            "".join(hit(key, "%7d " % key * 1000) + hit("warm", "x") for key in reads)
            + "".join("STORED\r\n" + hit(key, "%7d " % key * 1000 + "!") for key in writes))

    assert sum(node.stats()["store_device_reads"] for node in server.backs) > 0
    for node in server.backs:
        assert uses_io_uring(node) == (not engine and can_use_io_uring(node))
