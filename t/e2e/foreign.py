"""The cross build in $FOREIGN_BUILD beside the native $FAWND. `contrib/test arm` runs this."""
import os
import pathlib
import random

import pytest

from harness import Cluster, fawnd_path, wait_equal

BUILD = pathlib.Path(os.environ["FOREIGN_BUILD"])
FOREIGN = [str(BUILD / "emulate"), str(BUILD / "fawnd")]
YEAR_2100 = 4102444800


def emulated(node):
    assert node.command[0] == str(fawnd_path())
    node.command[:1] = FOREIGN
    return node


def write(client, prefix):
    """Returns the Items by key, and None for those that it deleted."""
    draw = random.Random(prefix)
    keys = [f"{prefix}:{number}" for number in range(300)]
    for key in keys:
        client.set(key, draw.randbytes(int(2 ** draw.uniform(0, 17)) - 1),
                   flags=draw.choice([0, 2 ** 32 - 1]), ttl=draw.choice([0, 100000, YEAR_2100]))
    for key in keys[::7]:
        assert client.call("delete", key) == b"DELETED"
    return read(client, keys)


def read(client, keys):
    return {key: client.gets(key) for key in keys}


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_data_directory_moves_there_and_back(lab, ending):
    """After a stop the index comes from a checkpoint, and after a kill from the log."""
    node = lab.node("--store-size", "256m")
    native_command, items = list(node.command), write(node.text(), "native")
    getattr(node, ending)()
    assert "no damage" in lab.run(*FOREIGN, "check", node.data_dir).stdout

    client = emulated(node).start().text()
    assert read(client, items) == items
    items |= write(client, "foreign")
    assert client.call("ma counter N0 J18446744073709551614") == b"HD"
    getattr(node, ending)()

    node.command = native_command
    client = node.start().text()
    assert read(client, items) == items
    assert client.call("incr counter 1") == b"18446744073709551615"
    assert "damaged" not in node.log()


def test_both_kinds_form_one_cluster(lab):
    native = lab.node("--store-size", "256m", role="both")
    items = write(native.text(), "before")
    foreign = emulated(lab.node("--store-size", "256m", "--join", native.peer_address, role="both",
                                start=False))
    Cluster([native, foreign]).start()
    items |= write(foreign.text(), "after")
    for node in native, foreign:
        assert read(node.text(), items) == items
        wait_equal(lambda: node.stats()["local_items"], sum(map(bool, items.values())))
