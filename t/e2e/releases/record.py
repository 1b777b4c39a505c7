"""Records what a release must go on being compatible with, for test_released.py.

Run it once, from t/e2e, at the release's commit. What it has written never changes:

    FAWND=/path/to/fawnd python3 -B -m releases.record VERSION
"""
import contextlib
import json
import pathlib
import sys
import tempfile
import threading

from harness import Cluster, Lab, wait_for
from harness.frames import Frame, PeerPort, Purpose, Recording, dial
from harness.interface import command_lines, reported_names
from harness.release import SMALL, YEAR_2100, copy_directory, directory_nodes, expected_items


def write_items(server):
    """Leaves some in checkpoints, and some only in the tails of the logs."""
    client = server.start().text()
    client.set("flushed", "value")
    assert client.call("flush_all") == b"OK"
    client.set_many({"deleted:early": "value", "deleted:late": "value", "expired": "value",
                     "overwritten": "old", "touched": "value", "counter": 40})
    assert client.call("delete", "deleted:early") == b"DELETED"
    for number, (key, item) in enumerate(expected_items().items()):
        if number == 12:
            server.stop()
            client = server.start().text()
        if item and key not in ("counter", "touched"):
            client.set(key, *item)
    assert client.call("delete", "deleted:late") == b"DELETED"
    assert client.call("incr", "counter", 2) == b"42"
    assert client.call("touch", "touched", YEAR_2100) == b"TOUCHED"
    assert client.call("touch", "expired", -1) == b"TOUCHED"
    return {key: item.cas for key in expected_items() if (item := client.gets(key))}


def record_directories(lab, out, shape):
    server = directory_nodes(lab, shape)
    cas_by_key = write_items(server)
    if shape == "lone":
        lab.fawnd("dump", server.address, out / "dump")
    server.kill()
    for number, node in enumerate(server.nodes):
        copy_directory(node.data_dir, out / shape / str(number))
    (out / shape / "cas.json").write_text(json.dumps(cas_by_key, indent=0) + "\n")


@contextlib.contextmanager
def tapped_founder(lab, out):
    """The lone node as a founder, and a Recording of the links that are dialed to it."""
    def relay(source, sender, target, frames):
        with contextlib.suppress(OSError, ValueError):
            while True:
                frames.append(frame := Frame(sender, *source.read_frame()))
                target.send_frame(frame.type, frame.body)

    def serve(link):
        with dial(founder.peer_address) as onward:
            recording.links.append(frames := [])
            threading.Thread(target=relay, args=[onward, "acceptor", link, frames],
                             daemon=True).start()
            relay(link, "dialer", onward, frames)
            onward.half_close()

    with PeerPort(lab, serve) as tap:
        recording = Recording({"founder": tap.address}, [])
        founder = lab.node(*SMALL, "--peer-advertise", tap.address, role="both", unix=True,
                           start=False)
        copy_directory(out / "lone" / "0", founder.data_dir)
        yield founder.start().wait_state("ok"), recording


def add_node(lab, recording, role):
    node = lab.node(*SMALL, "--join", recording.addresses["founder"], role=role, unix=True)
    recording.addresses[role] = node.peer_address
    return node


def record_join(lab, out):
    """The ids decide who dials the link of a chain. Returns False if it bypassed the tap."""
    with tapped_founder(lab, out) as (founder, recording):
        founder.pause()
        joiner = add_node(lab, recording, "back")
        wait_for((joiner.data_dir / "map").exists, "the joiner to store its id")
        identity = (joiner.data_dir / "map").read_bytes()
        founder.resume()
        Cluster([founder, joiner]).wait_ok().kill()
    recording.save(out / "join.json")
    (out / "joiner").mkdir(exist_ok=True)
    (out / "joiner" / "map").write_bytes(identity)
    return bool(recording.links_for(Purpose.CHAIN))


def record_messages(lab, out):
    wait_for(lambda: record_join(lab, out), "a join that the tap sees")
    with tapped_founder(lab, out) as (founder, recording):
        front = add_node(lab, recording, "front")
        client = front.wait_state("ok").text()
        assert client.get("key:7") == b"value 7"
        client.set("added", "by a released front", flags=9)
        Cluster([founder, front]).kill()
        recording.save(out / "front.json")
    with tapped_founder(lab, out) as (founder, recording):
        printed = lab.fawnd("status", recording.addresses["founder"], "--json").stdout
        recording.save(out / "status.json")
        (out / "status-printed.json").write_text(printed)


def main(version):
    (out := pathlib.Path(__file__).parent / version).mkdir()
    with tempfile.TemporaryDirectory() as directory, Lab(directory) as lab:
        for name, lines in ("commands", command_lines(lab)), ("names", reported_names(lab)):
            (out / f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
        for shape in "lone", "cluster":
            record_directories(lab, out, shape)
        record_messages(lab, out)


if __name__ == "__main__":
    main(*sys.argv[1:])
