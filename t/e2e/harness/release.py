"""What the fixtures in releases/ hold, and the nodes that open them."""
import random

from .isolated import IsolatedMachine
from .lab import LOOPBACK, ROOT
from .servers import Cluster

RELEASES = sorted((ROOT / "t" / "e2e" / "releases").glob("[0-9]*"))
SMALL = "--store-size", "4m"
YEAR_2100 = 4102444800
FIRST_PEER_PORT = 11311


def expected_items():
    """(value, flags, TTL) by key, with None for a key that must stay gone."""
    items = {f"key:{number}": (b"value %d" % number, number, 0) for number in range(24)}
    items |= {"empty": (b"", 2 ** 32 - 1, 0), "k" * 250: (b"\r\nEND\r\n\0", 0, YEAR_2100),
              "large": (random.Random(1).randbytes(3000), 0, 0), "counter": (b"42", 0, 0),
              "overwritten": (b"new", 0, 0), "touched": (b"value", 0, YEAR_2100)}
    return items | dict.fromkeys(["flushed", "deleted:early", "deleted:late", "expired"])


def directory_nodes(lab, shape):
    """A Cluster, not yet started, whose nodes have the addresses that the fixtures' maps have.

    Its data directories are the caller's to fill."""
    if shape == "lone":
        return Cluster([lab.node(*SMALL, start=False)])
    wrapper, nodes = IsolatedMachine(lab).wrapper, []
    for number, role in enumerate(["front", "back", "back"]):
        join = ["--join", f"{LOOPBACK}:{FIRST_PEER_PORT}"] if nodes else []
        nodes.append(lab.node(*SMALL, "--peer-listen", f"{LOOPBACK}:{FIRST_PEER_PORT + number}",
                              *join, role=role, unix=True, wrapper=wrapper, start=False))
    return Cluster(nodes)


def copy_directory(source, target):
    """Without the modes, which git and a tarball do not keep."""
    target.mkdir(mode=0o700, parents=True)
    for path in source.iterdir():
        (target / path.name).write_bytes(path.read_bytes())


def read_lines(path):
    return set(path.read_text().splitlines())
