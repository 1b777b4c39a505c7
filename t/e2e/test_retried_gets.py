"""A get that writes is answered with its value when a failover makes its front ask again."""
import pytest

from harness import wait_for

KEYS = range(12)
VALUE = b"old " * 5000


@pytest.mark.parametrize("request_line, overwrites", [
    ("mg {key} v T-1", False), ("mg {key} v T1000", True), ("mg {key} v R2000", True)],
    ids=["ends the item", "touch", "recache"])
def test_the_value_is_known_though_the_item_has_gone_since(lab, request_line, overwrites):
    cluster = lab.cluster("-t", 1)
    readers, writers = ([cluster.text() for _ in KEYS] for _ in range(2))
    for key in KEYS:
        readers[key].set(key, VALUE, ttl=500)
        readers[key].get(key)

    # Nothing commits until the frozen member has been dropped, and then all is sent again.
    before = cluster.stats()["front_forwarded"]
    cluster.backs[2].pause()
    for key in KEYS:
        readers[key].send_line(request_line.format(key=key))
    wait_for(lambda: cluster.stats()["front_forwarded"] >= before + len(KEYS), "them to be sent")
    for key in KEYS if overwrites else []:
        writers[key].send(b"set %d 0 0 3\r\nnew\r\n" % key)

    values = []
    for reader in readers:
        header = reader.read_line().split()
        assert header[0] == b"VA", header
        values.append(reader.read(int(header[1]) + 2)[:-2])
    assert set(values) <= {VALUE, b"new"}
