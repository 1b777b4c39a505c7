"""Faults in a data directory as an operator meets them, and what `fawnd check` makes of them."""
import os
import pathlib
import shutil

import pytest

from harness import OUT_OF_MEMORY, wait_equal, wait_for
from harness.files import checksum

DAMAGED = b"SERVER_ERROR the only copy of this key is damaged"
WITHHELD = object()
FRAME_FIXED_BYTES = 24
SMALL = "--store-size", "8m"


def filler(numbers):
    return {f"filler:{number}": b"%9d " % number * 100 for number in numbers}


def write_history(client):
    """Each step is in a segment of its own. Returns every key's true value."""
    client.set_many({"deleted": "deleted value", "changed": "old value", **filler(range(100))})
    assert client.call("delete", "deleted") == b"DELETED"
    client.set_many({**filler(range(100, 200)), "changed": "new value", **filler(range(200, 300))})
    client.set("last", "last value")
    return {**filler(range(300)), "deleted": None, "changed": b"new value", "last": b"last value"}


def answers(node, keys):
    found = {}
    with node.text() as client:
        for key in keys:
            line = client.call("mg", key, "v")
            found[key] = (client.read_line() if line.startswith(b"VA ")
                          else {b"EN": None, DAMAGED: WITHHELD}[line])
    return found


def withheld_keys(node, truth):
    """Every other key must have its true value."""
    found = answers(node, truth)
    withheld = {key for key in truth if found[key] is WITHHELD}
    assert [key for key in truth if key not in withheld and found[key] != truth[key]] == []
    return withheld


def newest(node, needle):
    """The file and offset at which these bytes were last written."""
    places = [(path, path.read_bytes().rfind(needle))
              for path in sorted(node.data_dir.glob("*.segment"))]
    return [place for place in places if place[1] >= 0][-1]


def flip(path, offset):
    with path.open("r+b") as file:
        byte, = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte ^ 1]), offset)


def remove_checkpoints(node):
    for path in node.data_dir.glob("*.index"):
        path.unlink()


def contents_of(node):
    return {path.name: path.read_bytes() for path in node.data_dir.iterdir()}


def check(lab, node, *flags):
    """The exit status, and all that it printed."""
    done = lab.fawnd("check", node.data_dir, *flags, check=False)
    return done.returncode, done.stdout + done.stderr


def refusal(node):
    """What a node says as it refuses to start. It must leave every file as it is."""
    before = contents_of(node)
    assert node.spawn().wait_exit() > 0
    assert contents_of(node) == before
    return node.log_of_this_run()


@pytest.fixture
def node(lab):
    """A lone node that has been stopped. `truth` is what it holds."""
    node = lab.node(*SMALL)
    node.truth = write_history(node.text())
    node.stop()
    return node


def test_check_passes_a_sound_directory_and_changes_nothing(lab, node):
    node.start().text().set("unsynced", "value")
    status, said = check(lab, node)
    assert status == 2 and "another fawnd is using it" in said
    node.kill()
    before = contents_of(node)
    status, said = check(lab, node)
    assert status == 0 and "no damage" in said
    assert contents_of(node) == before


def test_damaged_value_withholds_that_key_alone_until_it_is_written(lab, node):
    path, offset = newest(node, b"new value")
    flip(path, offset)
    frame = offset - len("changed") - FRAME_FIXED_BYTES
    status, said = check(lab, node)
    assert status == 1 and f"{path}: offset {frame}: a value fails its checksum" in said

    assert withheld_keys(node.start(), node.truth) == {"changed"}
    node.wait_for_log(f"{path} is damaged at offset {frame}: a value fails its checksum")
    node.text().set("changed", "new value")
    assert withheld_keys(node, node.truth) == set()


@pytest.mark.parametrize("harm, cause", [
    (flip, "a record fails its checksum"),
    (os.truncate, "the file is cut short"),
    (lambda path, _: path.unlink(), "the file is missing"),
], ids=["flipped", "truncated", "missing"])
def test_lost_delete_brings_nothing_back(lab, node, harm, cause):
    path, offset = newest(node, b"deleted")
    harm(path, offset)
    remove_checkpoints(node)
    status, said = check(lab, node)
    assert status == 1 and any(str(path) in line and cause in line for line in said.splitlines())

    withheld = withheld_keys(node.start(), node.truth)
    assert "deleted" in withheld and not {"changed", "last"} & withheld
    assert any(str(path) in line and cause in line for line in node.log().splitlines())
    node.wait_state("degraded").kill()
    assert withheld_keys(node.start(), node.truth) == withheld

    assert node.text().call("flush_all") == b"OK"
    assert withheld_keys(node, dict.fromkeys(node.truth)) == set()
    node.wait_state("ok")


def test_withheld_key_can_be_deleted(lab, node):
    flip(*newest(node, b"deleted"))
    remove_checkpoints(node)
    assert node.start().text().call("delete", "deleted") in (b"DELETED", b"NOT_FOUND")
    assert answers(node, ["deleted"]) == {"deleted": None}
    node.stop()
    assert check(lab, node, "--salvage")[0] == 0
    assert withheld_keys(node.start(), node.truth) == set()


def test_file_cut_short_under_a_running_server(node):
    path, _ = newest(node, b"new value")
    assert withheld_keys(node.start(), node.truth) == set()
    os.truncate(path, 0)
    assert "changed" in withheld_keys(node, node.truth)
    node.wait_for_log(f"{path} is damaged")


def test_salvage_serves_all_that_can_be_read(lab, node):
    flip(*newest(node, b"new value"))
    flip(*newest(node, b"deleted"))
    status, said = check(lab, node, "--salvage")
    assert status == 0 and "salvaged 301 items" in said
    assert check(lab, node)[0] == 0
    assert withheld_keys(node.start(), {**node.truth, "changed": None}) == set()
    node.wait_state("ok")


def test_damaged_checkpoint_costs_nothing(lab, node):
    path, = node.data_dir.glob("*.index")
    flip(path, 100)
    status, said = check(lab, node)
    assert status == 1 and f"{path}: offset 0: a block fails its checksum" in said
    assert withheld_keys(node.start(), node.truth) == set()
    assert f"{path}: a block fails its checksum" in node.log()


@pytest.mark.parametrize("name", ["manifest", "map", "versions"])
def test_damaged_state_file_is_named(lab, node, name):
    path = node.data_dir / name
    flip(path, 12)
    assert f"{path} is damaged: it fails its checksum" in refusal(node)
    status, said = check(lab, node)
    assert status != 0 and str(path) in said and "checksum" in said


@pytest.mark.parametrize("name", ["manifest", "map"])
def test_missing_state_file_is_named(node, name):
    path = node.data_dir / name
    path.unlink()
    assert f"{path} is missing" in refusal(node)


def test_manifest_that_is_older_than_the_log_is_refused(lab, node):
    path = node.data_dir / "manifest"
    old = path.read_bytes()
    assert node.start().text().call("delete", "last") == b"DELETED"
    node.stop()
    path.write_bytes(old)
    status, said = check(lab, node)
    assert status != 0 and str(path) in said
    assert str(path) in refusal(node)


def test_swapped_segments_are_refused_until_they_are_put_back(node):
    (first, _), (second, _) = newest(node, b"old value"), newest(node, b"new value")

    def swap():
        contents = first.read_bytes()
        first.write_bytes(second.read_bytes())
        second.write_bytes(contents)

    swap()
    assert str(first) in refusal(node)
    swap()
    assert withheld_keys(node.start(), node.truth) == set()


def as_newer_manifest(contents):
    covered = contents[:4] + b"\xff\0" + contents[6:-8]
    return covered + checksum(covered)


def as_newer_segment(contents):
    covered = contents[:8] + b"\xff\0" + contents[10:60]
    return covered + checksum(covered)[:4] + contents[64:]


@pytest.mark.parametrize("pattern, renew", [("manifest", as_newer_manifest),
                                            ("*.segment", as_newer_segment)])
def test_newer_format_is_refused(lab, node, pattern, renew):
    path = max(node.data_dir.glob(pattern))
    path.write_bytes(renew(path.read_bytes()))
    status, said = check(lab, node, "--salvage")
    assert status == 2
    for message in said, refusal(node):
        assert str(path) in message and "upgrade fawnd" in message


def on_a_disk_of(size, directory):
    """A wrapper that gives a command a small file system of its own."""
    is_root = os.geteuid() == 0
    as_self = [f"--map-user={os.geteuid()}", f"--map-group={os.getegid()}"]
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    return ["unshare", "--mount", *([] if is_root else ["--map-root-user"]),
            "sh", "-c", script, directory, *([] if is_root else ["unshare", *as_self])]


def test_full_disk_acknowledges_only_what_it_wrote(lab):
    directory = lab.path("disk")
    directory.mkdir()
    node = lab.node("--data-dir", directory, *SMALL, "-M", durable=False,
                    wrapper=on_a_disk_of("512k", directory))
    client, values = node.text(), filler(range(600))
    replies = {key: client.store("set", key, value) for key, value in values.items()}
    assert set(replies.values()) == {b"STORED", OUT_OF_MEMORY}
    stored = {key: values[key] for key in values if replies[key] == b"STORED"}
    assert client.get_many(stored) == stored
    assert f"{directory} has room for 0 MB, less than the store's" in node.log()

    roomy = lab.node(*SMALL, start=False)
    node.pause()
    shutil.copytree(pathlib.Path(f"/proc/{node.pid}/root{directory}"), roomy.data_dir)
    node.kill()
    assert withheld_keys(roomy.start(), stored) == set()
    roomy.text().set_many(values)


def test_check_opens_more_segments_than_the_soft_limit_on_descriptors(lab):
    node = lab.node("--store-size", "4m")
    node.text().set_many(filler(range(1500)))
    node.stop()
    assert len(list(node.data_dir.glob("*.segment"))) > 32
    assert "no damage" in lab.run("prlimit", "--nofile=32:", node.command[0], "check",
                                  node.data_dir).stdout


def test_store_that_is_over_a_lowered_size_still_takes_deletes_under_M(lab):
    node = lab.node(*SMALL, "-M")
    values = filler(range(1500))
    node.text().set_many(values)
    node.stop()
    node.command += ["--store-size", "1m"]
    client = node.start().text()
    assert client.store("set", "new", "value") == OUT_OF_MEMORY
    assert client.get_many(values) == values
    assert {client.call("delete", key) for key in list(values)[:1000]} == {b"DELETED"}
    wait_for(lambda: client.store("set", "new", "value") == b"STORED", "room")


def test_value_that_can_never_fit_is_refused_and_evicts_nothing(lab):
    client, values = lab.node("--store-size", "1m").text(), filler(range(100))
    client.set_many(values)
    assert client.store("set", "large", "x" * 1040000) == OUT_OF_MEMORY
    assert client.get_many(values) == values


def damage_history(node):
    flip(*newest(node, b"new value"))
    flip(*newest(node, b"deleted"))
    remove_checkpoints(node)


def assert_is_not_salvaged(lab, node, remedy):
    before = contents_of(node)
    status, said = check(lab, node)
    assert status == 1 and remedy in said
    status, said = check(lab, node, "--salvage")
    assert status == 2 and "is a replica" in said and remedy in said
    assert contents_of(node) == before


def test_damaged_replica_is_not_salvaged_but_refetches_from_its_chain(lab):
    cluster = lab.cluster(*SMALL, both=3)
    truth, node = write_history(cluster.text()), cluster.nodes[1]
    cluster.wait_ok()
    node.stop()
    cluster.stop()
    damage_history(node)
    assert_is_not_salvaged(lab, node, "it repairs itself")
    cluster.start()
    assert withheld_keys(node, truth) == set()
    cluster.wait_ok()
    assert withheld_keys(node, truth) == set()


@pytest.fixture
def outlived(lab):
    """A cluster of whose back-ends the first stopped last, and was then damaged."""
    cluster = lab.cluster(*SMALL)
    cluster.truth = write_history(cluster.text())
    last, *others = cluster.wait_ok().backs
    for node in others:
        node.stop()
    # Each chain commits this only once it has formed without the others.
    cluster.text().set_many(filler(range(1000, 1100)))
    last.stop()
    damage_history(last)
    assert_is_not_salvaged(lab, last, "`fawnd forget` it")
    return cluster


def test_last_member_of_its_chains_is_not_salvaged_but_can_be_forgotten(lab, outlived):
    last, *others = outlived.backs
    for node in others:
        node.start()
    wait_equal(lambda: [each["health"] for each in lab.status(outlived.front)["nodes"]
                        if each["peer_address"] != last.peer_address], ["up"] * 3)
    wait_for(lambda: lab.fawnd("forget", last.peer_address, "--peer", outlived.front.peer_address,
                               "--yes", check=False).returncode == 0, "it to be forgotten")
    assert withheld_keys(outlived.wait_ok().front, outlived.truth) == set()


def test_one_copy_in_a_cluster_is_salvaged_like_a_lone_node(lab):
    cluster = lab.cluster(*SMALL, "--replicas", 1, backs=2)
    truth = write_history(cluster.text())
    cluster.wait_ok().stop()
    node, = (node for node in cluster.backs
             if any(b"new value" in contents for contents in contents_of(node).values()))
    flip(*newest(node, b"new value"))
    assert check(lab, node, "--salvage")[0] == 0
    assert withheld_keys(cluster.start().front, {**truth, "changed": None}) == set()


def test_check_passes_the_directory_of_a_front(lab):
    front = lab.node(role="front")
    lab.node("--join", front.peer_address, role="back")
    front.wait_state("ok").stop()
    status, said = check(lab, front)
    assert status == 0 and "no damage" in said
    flip(front.data_dir / "map", 12)
    assert check(lab, front)[0] == 2


def test_other_copies_follow_a_replica_that_was_salvaged_by_force(lab, outlived):
    last, *others = outlived.backs
    assert check(lab, last, "--salvage", "--force")[0] == 0
    salvaged = answers(outlived.start().front, outlived.truth)
    assert salvaged["changed"] is None and salvaged["last"] == b"last value"
    for node in last, others[0]:
        node.stop()
    assert answers(outlived.front, outlived.truth) == salvaged


def test_delayed_flushes_do_not_overfill_a_full_store(lab):
    node = lab.node("--store-size", "1m", "-M")
    clients = [node.text() for _ in range(20)]
    assert OUT_OF_MEMORY in {clients[0].store("set", key, "x" * 4000) for key in range(300)}
    for _ in range(2):
        for client in clients:
            client.send("flush_all 1000\r\n" * 200)
        for client in clients:
            assert {client.read_line() for _ in range(200)} <= {b"OK", OUT_OF_MEMORY}
            assert client.stats()["store_log_bytes"] <= 2 ** 20


def test_copy_that_meets_a_damaged_value_skips_nothing_once_it_is_overwritten(lab):
    cluster = lab.cluster(*SMALL, both=2)
    source, away = cluster.nodes
    away.stop()
    # Enough that the copy of each range is well under way when it meets the damage.
    source.text().set_many(filler(range(300, 1300)))
    truth = write_history(source.text())
    flip(*newest(source, b"new value"))
    away.start()
    source.wait_for_log("a value fails its checksum")
    source.text().set("changed", "new value")
    cluster.wait_ok()
    assert withheld_keys(away, truth) == set()
