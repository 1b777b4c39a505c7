"""Where the server listens, how it starts and stops, and what the peer port puts up with."""
import os
import random
import signal
import socket
import stat
import struct

import pytest

from harness import PATIENCE_SECONDS, Connection, Op, Status, Text, fawnd_path, wait_for

UDP_HEADER = struct.Struct(">HHHH")
WARNING = "with no authentication"

# Nothing can reach a port in there, whatever its address.
IN_EMPTY_NETWORK = ["unshare", "--map-root-user", "--net"]


def peer_endpoint(node):
    host, port = node.peer_address.rsplit(":", 1)
    return host, int(port)


class Udp:
    def __init__(self, server):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.settimeout(PATIENCE_SECONDS)
        self.socket.connect(server)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def call(self, request_id, request):
        self.socket.send(UDP_HEADER.pack(request_id, 0, 1, 0) + request)
        parts, count = [], 1
        while len(parts) < count:
            datagram = self.socket.recv(65536)
            answered_id, sequence, count, _ = UDP_HEADER.unpack_from(datagram)
            assert (answered_id, sequence) == (request_id, len(parts)) and len(datagram) <= 1400
            parts.append(datagram[UDP_HEADER.size:])
        return b"".join(parts)


def test_every_form_of_address_serves_the_same_items(lab):
    second, third, fourth = lab.port(), lab.port(), lab.port()
    node = lab.node("-l", f"127.0.0.2,127.0.0.1:{second},[::1]:{third}", "-l", "::1",
                    "-l", f"localhost:{fourth},127.0.0.1:{fourth}")
    node.text().set("k", "v")
    for endpoint in [("127.0.0.2", node.port), ("127.0.0.1", second), ("::1", third),
                     ("::1", node.port), ("127.0.0.1", fourth)]:
        with Text(endpoint) as client:
            assert client.get("k") == b"v"
    with pytest.raises(ConnectionRefusedError):
        Text(("127.0.0.3", node.port))
    assert WARNING not in node.log()


def test_listener_may_be_held_to_one_protocol(lab):
    port = lab.port()
    node = lab.node("-B", "binary", "-l", f"proto[ascii]:127.0.0.1:{port}")
    assert node.binary().call(Op.NOOP).status == Status.OK
    with Text(("127.0.0.1", port)) as client:
        assert client.get("k") is None
    client = node.text()
    client.send_line("get", "k" * 30)
    assert b"END" not in client.read_until_closed()


def test_port_is_free_again_at_once_after_a_stop(lab):
    node = lab.node()
    node.text().set("k", "v")
    assert node.restart().text().get("k") == b"v"


def test_unix_socket_has_its_mask_and_outlives_a_crash(lab):
    node = lab.node("-a", "0640", unix=True)
    node.text().set("k", "v")
    assert stat.S_IMODE(node.endpoint.stat().st_mode) == 0o640
    assert "Address already in use" in lab.refusal("-s", node.endpoint)
    assert node.text().get("k") == b"v"
    node.kill()
    assert node.start().text().get("k") == b"v"
    node.stop()
    assert not node.endpoint.exists()


def test_unix_socket_does_not_replace_a_file(lab, tmp_path):
    (tmp_path / "precious").write_text("data")
    assert "precious" in lab.refusal("-s", tmp_path / "precious")
    assert (tmp_path / "precious").read_text() == "data"
    assert "at most 107 bytes" in lab.refusal("-s", tmp_path / ("x" * 110))


def test_what_prevents_a_start_is_named_in_one_line(lab, tmp_path):
    node = lab.node(role="both")
    (tmp_path / "file").touch()
    assert f"{node.address}: Address already in use" in lab.refusal("-l", node.address)
    assert f"peers on {node.peer_address}: Address already in use" in lab.refusal(
        "--peer-listen", node.peer_address)
    assert str(node.data_dir) in lab.refusal("--data-dir", node.data_dir)
    assert "Not a directory" in lab.refusal("--data-dir", tmp_path / "file" / "data")
    assert node.text().get("k") is None


def test_listening_beyond_loopback_warns_once_unless_clients_log_in(lab, tmp_path):
    (tmp_path / "users").write_text("user:password\n")
    for flags, count in ([], 1), (["-Y", tmp_path / "users"], 0):
        process = lab.spawn(*IN_EMPTY_NETWORK, fawnd_path(), "-u", "root", "-p", lab.port(), *flags)
        process.wait_for_log("listening on")
        process.stop()
        assert process.log().count(WARNING) == count


def test_peer_port_beyond_loopback_needs_a_secret(lab):
    result = lab.run(*IN_EMPTY_NETWORK, fawnd_path(), "-u", "root", "-p", lab.port(),
                     "--peer-listen", f"0.0.0.0:{lab.port()}",
                     "--peer-advertise", f"127.0.0.1:{lab.port()}", check=False)
    assert result.returncode > 0 and "--cluster-secret-file" in result.stderr


@pytest.mark.parametrize("role", [None, "front"])
def test_udp(lab, role):
    port, value = lab.port(), os.urandom(20000)
    node = lab.node("-U", port, role=role)
    if role == "front":
        lab.node("--join", node.peer_address, role="back")
    node.wait_state("ok")
    with Udp((node.host, port)) as udp:
        assert udp.call(1, b"set k 5 0 20000\r\n%s\r\n" % value) == b"STORED\r\n"
        assert udp.call(2, b"get k\r\n") == b"VALUE k 5 20000\r\n%s\r\nEND\r\n" % value
        for unanswerable in [b"", b"short", UDP_HEADER.pack(3, 0, 1, 0),
                             UDP_HEADER.pack(4, 0, 2, 0) + b"version\r\n",
                             UDP_HEADER.pack(5, 0, 1, 0) + b"set k 0 0 9\r\ncut"]:
            udp.socket.send(unanswerable)
        assert udp.call(6, b"delete none\r\nmg k s\r\n") == b"NOT_FOUND\r\nHD s20000\r\n"
        wait_for(lambda: b"STAT curr_items 1\r\n" in udp.call(7, b"stats\r\n"), "the count")
        assert udp.call(8, b"get" + b" k" * 200 + b"\r\n") == (
            b"SERVER_ERROR the reply is too large for UDP\r\n")
    assert node.text().get("k") == value


@pytest.mark.threaded
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_signal_stops_the_server_cleanly_whatever_its_clients_do(lab, number):
    node = lab.node("-t", 4)
    idle, unfinished, watcher = node.text(), node.text(), node.text()
    idle.set("k", "v")
    unfinished.send("set other 0 0 5\r\nab")
    assert watcher.call("watch") == b"OK"
    node.stop(number)
    assert idle.read_until_closed() == b""
    assert node.start().text().get_many(["k", "other"]) == {"k": b"v"}


def test_client_that_does_not_read_cannot_hold_up_a_stop(lab):
    node = lab.node()
    client, bystander = node.text(), node.text()
    client.set("k", bytes(1000000))
    client.send("get k\r\n" * 100)
    wait_for(lambda: "conn_mwrite" in bystander.stats("conns").values(), "a full socket")
    node.stop()


def test_hangup_does_not_stop_the_server(lab):
    node = lab.node()
    client = node.text()
    client.set("k", "v")
    node.send_signal(signal.SIGHUP)
    assert [client.get("k"), node.text().get("k")] == [b"v", b"v"]


@pytest.mark.threaded
def test_peers_find_each_other_by_name(lab):
    front = lab.node(role="front")
    port = lab.port()
    lab.node("--join", f"localhost:{peer_endpoint(front)[1]}", "--peer-listen", f"127.0.0.1:{port}",
             "--peer-advertise", f"localhost:{port}", role="back")
    client = front.wait_state("ok").text()
    client.set("k", "v")
    assert client.get("k") == b"v"


def test_garbage_on_the_peer_port_harms_nothing(lab):
    cluster, noise = lab.cluster(backs=1), random.Random(1)
    client = cluster.text()
    client.set("k", "v")
    for node in cluster.nodes:
        for garbage in [b"get k\r\n" * 3, b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01", bytes(100),
                        *(noise.randbytes(noise.randrange(1, 2000)) for _ in range(20))]:
            with Connection(peer_endpoint(node)) as stranger:
                stranger.send(garbage)
        node.wait_for_log("does not speak fawnd's peer protocol")
    assert client.get("k") == b"v"
    cluster.wait_ok()
    assert all(node.log().count("on the peer port") < 8 for node in cluster.nodes)


def test_silent_callers_are_dropped_and_keep_no_peer_out(lab):
    cluster = lab.cluster(backs=1)
    strangers = [Connection(peer_endpoint(cluster.front)) for _ in range(300)]
    try:
        cluster.add("back")
        cluster.wait_ok()
        assert [stranger.read_until_closed() for stranger in strangers] == [b""] * 300
    finally:
        for stranger in strangers:
            stranger.close()
