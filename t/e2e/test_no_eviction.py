"""A full store under -M answers as memcached does."""
import pytest

from harness import OUT_OF_MEMORY, Op, Status

VALUE = b"x" * 2000
MEGABYTES = 8

# Each is tried on a key that holds VALUE, in a store that has just refused another.
REQUESTS = [
    ("set {key} 0 0 2000", VALUE), ("set {key} 0 0 2000 noreply", VALUE), ("ms {key} 2000", VALUE),
    ("add {key} 0 0 2000", VALUE), ("add {key} 0 0 1", b"y"),
    ("replace {key} 0 0 2000", VALUE), ("replace absent 0 0 2000", VALUE),
    ("cas {key} 0 0 2000 1", VALUE), ("cas absent 0 0 2000 1", VALUE),
    ("append {key} 0 0 2000", VALUE), ("append absent 0 0 2000", VALUE),
    ("append {key} 0 0 1", b"y"), ("prepend {key} 0 0 1", b"y"), ("ms {key} 1 MA", b"y"),
    ("set {key} 0 0 1", b"y"), ("replace {key} 0 0 1", b"y"),
    ("touch {key} 1000", None), ("gat 1000 {key}", None), ("mg {key} T1000 s", None),
    ("md {key} I", None), ("md {key} I T1000", None), ("delete {key}", None),
    ("incr counter 1", None), ("decr counter 1", None), ("ma counter v", None),
]


class Full:
    def __init__(self, server):
        self.client = server.text()
        self.count = 0
        self.client.set("counter", 100)

    def fill(self, value=VALUE):
        while (reply := self.client.store("set", self.count, value)) == b"STORED":
            self.count += 1
        assert reply == OUT_OF_MEMORY

    def try_out(self, line, value, key):
        """Returns the reply, and then what the key holds."""
        self.fill()
        self.client.send_line(line.format(key=key))
        self.client.send((b"" if value is None else value + b"\r\n") + b"mn\r\n")
        return list(iter(self.client.read_line, b"MN")), self.client.get(key)


def start(deploy, durable):
    return deploy("--store-size" if durable else "-m", MEGABYTES, "-M", durable=durable)


@pytest.mark.parametrize("durable", [False, True], ids=["memory", "disk"])
def test_every_command_is_answered_as_by_memcached(deploy, lab, durable):
    ours, theirs = Full(start(deploy, durable)), Full(lab.memcached("-m", MEGABYTES, "-M"))
    for key, (line, value) in enumerate(REQUESTS):
        reply, left = theirs.try_out(line, value, key)
        if durable and left is None and value is not None:
            left = VALUE  # a store keeps the old value
        assert ours.try_out(line, value, key) == (reply, left), line


def test_a_refused_binary_set_removes_the_old_value_from_a_cache(deploy):
    full = Full(server := start(deploy, durable=False))
    full.fill()
    assert server.binary().store(Op.SET, "0", VALUE).status == Status.OUT_OF_MEMORY
    assert full.client.get(0) is None


@pytest.mark.parametrize("durable", [False, True], ids=["memory", "disk"])
@pytest.mark.parametrize("value_bytes", [8000, 10 ** 6])
def test_every_item_of_a_full_store_can_be_touched(deploy, durable, value_bytes):
    full = Full(start(deploy, durable))
    full.fill(b"x" * value_bytes)
    full.fill(b"x" * 8000)
    for key in range(0, full.count, 1 + full.count // 200):
        assert full.client.call("touch", key, 1000) == b"TOUCHED"
    assert len(full.client.get_many(range(full.count))) == full.count
    assert full.client.call("delete", 0) == b"DELETED"


@pytest.mark.parametrize("durable", [False, True], ids=["memory", "disk"])
@pytest.mark.parametrize("backs", [3, 4])
def test_a_node_of_the_same_size_replaces_a_member_of_a_full_cluster(lab, durable, backs):
    cluster = lab.cluster("--store-size" if durable else "-m", 24, "-M", durable=durable,
                          backs=backs)
    full = Full(cluster)
    full.fill(b"x" * 5000)
    for node in cluster.backs[:2]:
        node.kill()
        if durable:
            node.wipe()
        cluster.start()
    assert len(full.client.get_many(range(full.count))) == full.count
    assert full.client.call("delete", 0) == b"DELETED"
