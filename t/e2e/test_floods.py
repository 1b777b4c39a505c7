"""More writes at once than a chain can take."""
from harness import wait_for


def test_front_holds_back_large_values_that_a_node_would_only_send_back(lab):
    cluster = lab.cluster("-t", 1, "-m", 256, backs=1, durable=False)
    clients, value = [cluster.text() for _ in range(48)], b"x" * 1000000
    cluster.text().set("key", "the link is up")
    before = cluster.stats()["front_forwarded"]

    cluster.backs[0].pause()
    for number, client in enumerate(clients):
        client.send(b"set key%d 0 0 %d\r\n%s\r\n" % (number, len(value), value))
    wait_for(lambda: cluster.stats()["bytes_read"] > len(clients) * len(value), "all to be read")
    assert cluster.stats()["front_forwarded"] - before < len(clients)

    cluster.backs[0].resume()
    assert {client.read_line() for client in clients} == {b"STORED"}
