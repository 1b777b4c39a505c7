"""The background scrub, and what the page cache and the page tables hold."""
import ctypes
import mmap
import os
import pathlib

import pytest

from harness import wait_for
from harness.files import drop_from_page_cache
from harness.process import process_status

MB = 2 ** 20
NEEDLE = b"a value that nobody reads"
PROCESS_MADVISE = 440
MADV_PAGEOUT = 21
LIBC = ctypes.CDLL(None, use_errno=True)


def numbered(count, value_bytes):
    return {f"key{i}": (b"%d" % i).ljust(value_bytes, b".") for i in range(count)}


def spoil(node):
    path, = [path for path in node.data_dir.glob("*.segment") if NEEDLE in path.read_bytes()]
    with path.open("r+b") as file:
        file.seek(file.read().index(NEEDLE))
        file.write(NEEDLE.swapcase())
    return path


def cached_bytes(lab, node):
    segments = node.data_dir.glob("*.segment")
    return sum(map(int, lab.run("fincore", "--bytes", "--noheadings", "--output", "RES",
                                *segments).stdout.split()))


def test_lone_node_names_damage_that_no_client_has_read(lab):
    node = lab.node("--scrub-days", "1s")
    node.text().set_many({"needle": NEEDLE, **numbered(100, 1000)})
    path = spoil(node)
    node.wait_for_log(f"{path} is damaged at offset")
    assert node.stats()["scrub_damages"] > 0
    assert node.text().get("key1") is not None


def test_replica_refetches_what_its_scrub_finds_before_the_other_copies_go(lab):
    cluster = lab.cluster("--scrub-days", "1s")
    spoiled, *others = cluster.backs
    values = {"needle": NEEDLE, **numbered(100, 1000)}
    cluster.text().set_many(values)
    path = spoil(spoiled)
    wait_for(lambda: not path.exists(), "the damaged copy to be dropped")
    cluster.wait_ok()
    for node in others:
        node.stop()
    assert cluster.text().get_many(values) == values


def test_scrub_reads_the_device_and_leaves_the_page_cache_alone(lab_on_disk):
    node = lab_on_disk.node("--scrub-days", 0, "--store-size", "1g")
    node.text().set_many(numbered(200, 100000))
    node.stop()
    drop_from_page_cache(node.data_dir)
    node.command += ["--scrub-days", "1s"]
    node.start()
    wait_for(lambda: node.stats()["scrub_passes"] > 0, "a pass")
    counts = dict(line.split(": ") for line in
                  pathlib.Path(f"/proc/{node.pid}/io").read_text().splitlines())
    assert int(counts["read_bytes"]) >= 200 * 100000
    assert cached_bytes(lab_on_disk, node) < MB
    assert node.stats()["scrub_damages"] == 0


def test_scrub_goes_on_after_a_restart(lab):
    node = lab.node("--scrub-days", "40s")
    node.text().set_many(numbered(200, 100000))
    done = wait_for(lambda: (done := node.stats()["scrub_done_bytes"]) > MB and done, "progress")
    node.stop()
    node.command += ["--scrub-days", 3650]
    node.start()
    wait_for(lambda: node.stats()["scrub_done_bytes"] >= done, "the pass to be where it was")


def page_out_segments(node):
    """As the kernel does when it is short of memory. Mapped pages ignore any other advice."""
    ranges = [[int(address, 16) for address in line.split()[0].split("-")]
              for line in pathlib.Path(f"/proc/{node.pid}/maps").read_text().splitlines()
              if line.endswith(".segment")]
    drop_from_page_cache(node.data_dir)  # which syncs them, since dirty pages would stay
    process = os.pidfd_open(node.pid)
    for start, end in ranges:
        assert start % mmap.PAGESIZE == 0
        part = (ctypes.c_size_t * 2)(start, end - start)
        assert LIBC.syscall(PROCESS_MADVISE, process, part, 1, MADV_PAGEOUT, 0) >= 0
    os.close(process)
    drop_from_page_cache(node.data_dir)


@pytest.mark.needs_root
def test_page_tables_are_given_back_with_the_pages(lab_on_disk):
    node = lab_on_disk.node("--store-size", "16g", "-I", "64k")
    client, value, count = node.text(), bytes(60000), 256 * MB // 60000

    def table_kilobytes():
        return int(process_status(node.pid, "VmPTE")[0])

    client.set_many({key: value for key in range(count)}, batch=10)
    assert client.get(0) == value
    before = table_kilobytes()
    for key in range(0, count, 10):
        assert client.get(key) == value
    grown = table_kilobytes() - before
    assert grown > 256

    node.pause()  # so that no file comes or goes meanwhile
    page_out_segments(node)
    node.resume()
    wait_for(lambda: table_kilobytes() - before < grown / 4, "the page tables to be freed")
    assert client.get(count - 1) == value
