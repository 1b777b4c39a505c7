"""How clients greet the server, how their lines are parsed, and how both stay in step."""
import pytest

from harness import Op, Status, packet, wait_for
from harness.binary import store_extras

TOO_LARGE = b"x" * (1024 * 1024 + 1)


def test_version_is_the_bare_protocol_level(server):
    assert server.text().call("version") == b"VERSION 1.6.45"
    assert server.binary().call(Op.VERSION).value == b"1.6.45"
    stats = server.stats()
    assert stats["version"] == "1.6.45"
    assert stats["fawnd_version"]


def test_first_byte_picks_the_protocol_on_one_port(server, key):
    server.text().set(key, "from text", flags=7)
    response = server.binary().call(Op.GET, key)
    assert (response.value, response.extras) == (b"from text", b"\0\0\0\7")
    assert server.binary().store(Op.SET, key, "from binary").status == Status.OK
    assert server.text().get(key) == b"from binary"


def test_extra_spaces_and_bare_line_feeds_are_accepted(server, key):
    client = server.text()
    client.expect(f"  set  {key}  3  0  1  \r\nx\r\n", "STORED\r\n")
    client.expect(f" get   {key} \n", f"VALUE {key} 3 1\r\nx\r\nEND\r\n")
    client.expect(f"set {key} 0 0 1\ny\r\n", "STORED\r\n")
    assert "pid" in client.stats("")


def test_unknown_upper_case_and_empty_commands_get_error(server, key):
    server.text().expect(f"bogus\r\nGET {key}\r\n\r\n\n   \r\nget {key}\r\n",
                         "ERROR\r\n" * 5 + "END\r\n")


def test_keys_take_up_to_250_bytes_of_almost_anything(server, key):
    client = server.text()
    values = {name: name[::-1] for name in [
        b"k", key.encode().ljust(250, b"k"), key.encode() + b"\x01\t\x10\x7f\xff",
        f"{key}ключ🔑".encode()]}
    client.set_many(values)
    assert client.get_many(values) == values
    assert server.text().call("get", "k" * 251) == b"CLIENT_ERROR bad command line format"
    assert server.text().call("delete", "k" * 251) == b"CLIENT_ERROR bad command line format"


def test_binary_key_with_a_line_break_cannot_forge_a_listing(server, key):
    client, awkward = server.binary(), f"{key} a\r\nEND\r\nb"
    assert client.store(Op.SET, awkward, "value").status == Status.OK
    response = client.call(Op.GETK, awkward)
    assert (response.key, response.value) == (awkward.encode(), b"value")

    text = server.text()
    text.send_line("lru_crawler metadump all")
    lines = list(iter(text.reader.readline, b"END\r\n"))
    assert all(line.startswith(b"key=") for line in lines)
    assert sum(key.encode() in line for line in lines) == 1
    text.expect("", "")


def test_get_line_holds_thousands_of_keys(server, key):
    client, keys = server.text(), [f"{key}:{number}" for number in range(5000)]
    values = {name: name.encode() for name in keys[::3]}
    client.set_many(values)
    assert list(client.get_many(keys, batch=len(keys)).items()) == list(values.items())


def test_request_may_arrive_a_byte_at_a_time(server, key):
    text, binary, bystander = server.text(), server.binary(), server.text()

    def trickle(client, request):
        for byte in request:
            client.send(bytes([byte]))
            bystander.call("version")

    trickle(text, f"set {key} 1 0 4\r\na\r\nb\r\nget {key}\r\n".encode())
    text.expect("", f"STORED\r\nVALUE {key} 1 4\r\na\r\nb\r\nEND\r\n")
    trickle(binary, packet(Op.SETQ, key, "new", store_extras()) + packet(Op.GET, key))
    assert binary.read_response().value == b"new"


def test_delete_accepts_only_a_time_of_zero(server, key):
    client = server.text()
    client.set(key, "x")
    assert client.call("delete", key, 10).startswith(b"CLIENT_ERROR bad command line format")
    assert client.call("delete", key, 0) == b"DELETED"
    client.set(key, "x")
    client.expect(f"delete {key} 0 noreply\r\nget {key}\r\n", "END\r\n")


def test_noreply_silences_refusals_and_errors(server, key):
    client = server.text()
    client.expect(f"set {key} 0 0 4 noreply\r\ntext\r\n"
                  f"add {key} 0 0 1 noreply\r\nx\r\n"
                  f"cas {key} 0 0 1 0 noreply\r\nx\r\n"
                  f"incr {key} 1 noreply\r\n"
                  f"incr {key} minus noreply\r\n"
                  f"replace {key}:absent 0 0 1 noreply\r\nx\r\n"
                  f"append {key}:absent 0 0 1 noreply\r\nx\r\n"
                  f"touch {key}:absent 1 noreply\r\n"
                  f"delete {key}:absent noreply\r\n"
                  f"replace {key} 0 0 {len(TOO_LARGE)} noreply\r\n{TOO_LARGE.decode()}\r\n"
                  f"get {key}\r\n", f"VALUE {key} 0 4\r\ntext\r\nEND\r\n")


@pytest.mark.threaded
@pytest.mark.parametrize("ending", ["quit", "close", "half_close"])
def test_requests_before_the_end_of_a_connection_are_carried_out(server, key, ending):
    client, values = server.text(), {f"{key}:{number}": b"x" for number in range(200)}
    client.send("".join(f"set {name} 0 0 1 noreply\r\nx\r\n" for name in values))
    if ending == "quit":
        client.send_line("quit")
        assert client.read_until_closed() == b""
    else:
        getattr(client, ending)()
    reader = server.text()
    wait_for(lambda: reader.get_many(values) == values, "every write")


def test_half_closed_client_gets_its_replies(server, key):
    client = server.text()
    client.send(f"set {key} 0 0 1\r\nx\r\nget {key}\r\n" * 100)
    client.half_close()
    assert client.read_until_closed().decode() == f"STORED\r\nVALUE {key} 0 1\r\nx\r\nEND\r\n" * 100


@pytest.mark.threaded
def test_replies_keep_the_order_of_requests(server, key):
    requests, replies = [], []
    for number in range(500):
        name, value = f"{key}:{number % 37}", str(number * 10)
        requests += [f"set {name} 0 0 {len(value)}\r\n{value}", f"get {key}:absent", "bogus",
                     f"get {name}", f"incr {name} 1"]
        replies += ["STORED", "END", "ERROR", f"VALUE {name} 0 {len(value)}\r\n{value}\r\nEND",
                    str(number * 10 + 1)]
    server.text().expect("\r\n".join(requests) + "\r\n", "\r\n".join(replies) + "\r\n")


def test_too_large_set_is_read_refused_and_removes_the_old_value(server, key):
    text, binary = server.text(), server.binary()
    text.set(key, "old")
    assert text.store("set", key, TOO_LARGE) == b"SERVER_ERROR object too large for cache"
    assert text.get(key) is None
    text.set(key, "old")
    assert binary.store(Op.SET, key, TOO_LARGE).status == Status.TOO_LARGE
    assert binary.call(Op.GET, key).status == Status.NOT_FOUND


def test_too_large_replace_keeps_the_old_value(server, key):
    text, binary = server.text(), server.binary()
    text.set(key, "old")
    assert text.store("replace", key, TOO_LARGE) == b"SERVER_ERROR object too large for cache"
    assert binary.store(Op.REPLACE, key, TOO_LARGE).status == Status.TOO_LARGE
    assert text.get(key) == b"old"
