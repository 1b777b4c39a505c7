"""fawnd dump and fawnd load, with servers that take only the binary protocol."""
import struct

import pytest

from harness import Op, Status, Text
from harness.lab import AS_THIS_USER, LOOPBACK
from harness.process import system_program

PASSWORD = "wonder: länd"
SWITCH_TO_TEXT = 0xf0
# (value, flags) by key. The last key is too long for memcached's meta commands.
ITEMS = {b"empty": (b"", 0), b"large": (bytes(range(256)) * 2000, 2 ** 32 - 1),
         **{b"key:%d" % number: (b"%d" % number, number) for number in range(3000)},
         b" \r\n\0" * 62: (b"\r\nEND\r\n", 7)}


class Realm:
    """Starts servers at which alice can log in."""

    def __init__(self, lab):
        self.lab = lab
        self.env = {"SASL_CONF_PATH": str(lab.directory)}
        self.login = self.auth_file(PASSWORD)
        lab.run(system_program("saslpasswd2"), "-p", "-a", "memcached", "-c", "-f",
                lab.directory / "sasldb", "alice", input=PASSWORD)
        self.offer("scram-sha-256 cram-md5 plain")

    def offer(self, mechanisms):
        (self.lab.directory / "memcached.conf").write_text(
            f"mech_list: {mechanisms}\nsasldb_path: {self.lab.directory}/sasldb\n")

    def auth_file(self, password):
        path = self.lab.directory / f"login-{len(password)}"
        path.write_text(f"alice:{password}\n")
        return "--auth-file", path

    def fawnd(self, *flags, role=None):
        return self.lab.node("-S", *flags, role=role, env=self.env)

    def memcached(self, *flags):
        port = self.lab.port()
        return self.lab.server("memcached", ["memcached", *AS_THIS_USER, "-l", LOOPBACK, "-p", port,
                                             "-S", *flags], port, self.env)


@pytest.fixture
def realm(lab):
    return Realm(lab)


@pytest.fixture(params=["fawnd", "memcached"])
def start(request, realm):
    return getattr(realm, request.param)


def log_in(server):
    client = server.binary()
    assert client.call(Op.SASL_AUTH, "PLAIN", f"\0alice\0{PASSWORD}").status == Status.OK
    return client


def switch_to_text(server):
    client = log_in(server)
    assert client.call(SWITCH_TO_TEXT).status == Status.OK
    return Text(client.socket.dup())


def store(client, items):
    for key, (value, flags) in items.items():
        assert client.store(Op.SET, key, value, flags).status == Status.OK


def fetch(client, keys):
    responses = {key: client.call(Op.GET, key) for key in keys}
    return {key: (response.value, *struct.unpack(">I", response.extras))
            for key, response in responses.items() if response.status == Status.OK}


def source_with(lab, items):
    source = lab.node(durable=False)
    store(source.binary(), items)
    return source


def failure(lab, *arguments):
    result = lab.fawnd(*arguments, check=False, input="")
    assert result.returncode == 1 and PASSWORD not in result.stderr, result
    return result.stderr


def test_a_fawnd_lets_a_client_switch_to_text_only_after_a_sasl_login(lab, realm):
    server = realm.fawnd()
    stranger = server.binary()
    assert stranger.call(SWITCH_TO_TEXT).status == Status.AUTH_ERROR
    assert stranger.read_until_closed() == b""
    for flags in [], ["-B", "binary"]:
        assert lab.node(*flags).binary().call(SWITCH_TO_TEXT).status == Status.UNKNOWN_COMMAND
    with switch_to_text(server) as client:
        assert client.call("mn") == b"MN"


@pytest.mark.parametrize("role", [None, "front"])
def test_everything_is_dumped_from_a_fawnd_and_loaded_into_it(lab, realm, role):
    server, path = realm.fawnd(role=role), lab.directory / "backup"
    if role == "front":
        lab.node("--join", server.peer_address, role="back")
    store(log_in(server), ITEMS)
    with switch_to_text(server) as client:
        client.set("stale", "old", ttl=100000)
        assert client.call("md stale I") == b"HD"
        assert f"dumped {len(ITEMS) + 1} items" in lab.fawnd("dump", server.address, path,
                                                             *realm.login).stderr
        assert client.call("flush_all") == b"OK"
        lab.fawnd("load", server.address, path, *realm.login)
        assert client.call("mg stale") == b"HD X W"
        assert 90000 < client.seconds_left("stale") <= 100000
    assert fetch(log_in(server), ITEMS) == ITEMS


def test_a_memcached_is_loaded_but_for_items_that_it_would_take_for_fresh(lab, realm):
    source, target = source_with(lab, ITEMS), realm.memcached()
    source.text().set("stale", "old")
    assert source.text().call("md stale I") == b"HD"
    assert lab.fawnd("load", target.address, "--from", source.address,
                     *realm.login).stderr.splitlines() == [
        f"fawnd load: loaded {len(ITEMS)} items",
        "fawnd load: skipped 1 that had been invalidated, which the binary protocol cannot mark"]
    assert fetch(log_in(target), [*ITEMS, b"stale"]) == ITEMS


def test_a_load_keeps_what_exists_and_counts_what_is_refused(lab, realm, start):
    source = lab.node("-I", "4m", durable=False)
    store(source.binary(), {"kept": ("new", 0), "huge": ("x" * 2000000, 0), "added": ("new", 0)})
    client = log_in(target := start())
    store(client, {"kept": ("old", 0)})
    said = failure(lab, "load", target.address, "--from", source.address, "--keep-existing",
                   *realm.login)
    assert "skipped 1 that the server already had" in said
    assert "refused 1 (too large), the first being key huge" in said
    assert fetch(client, ["kept", "huge", "added"]) == {"kept": (b"old", 0), "added": (b"new", 0)}


def test_a_full_memcached_refuses_the_rest(lab, realm):
    source = source_with(lab, {number: ("x" * 100000, 0) for number in range(100)})
    assert "(out of room)" in failure(lab, "load", realm.memcached("-m", 4, "-M").address,
                                      "--from", source.address, *realm.login)


@pytest.mark.parametrize("mechanism", ["scram-sha-512", "scram-sha-256", "scram-sha-1",
                                       "digest-md5", "cram-md5", "plain", "login"])
def test_each_mechanism_logs_in(lab, realm, start, mechanism):
    realm.offer(mechanism)
    said = lab.fawnd("load", start().address, *realm.login, input="set key 0 0 1\r\nv\r\n").stderr
    assert said == "fawnd load: loaded 1 item\n"


def test_a_mechanism_that_the_password_file_cannot_serve_is_passed_over(lab, realm):
    (lab.directory / "sasldb").unlink()
    realm.env["MEMCACHED_SASL_PWDB"] = str(realm.login[1])
    lab.fawnd("dump", realm.fawnd().address, lab.directory / "backup", *realm.login)


def test_a_login_that_fails_says_why(lab, realm, start):
    def load(server, *flags):
        return failure(lab, "load", server.address, *flags)

    server = start()
    assert "it needs a login: give --auth-file" in load(server)
    assert "it refused the user or the password" in load(server, *realm.auth_file("guess"))
    assert "has quotes around it" in load(server, *realm.auth_file(f'"{PASSWORD}"'))
    realm.offer("ntlm")
    assert "it offers 'NTLM'" in load(start(), *realm.login)


def test_a_memcached_cannot_be_dumped(lab, realm):
    path = lab.directory / "backup"
    said = failure(lab, "dump", realm.memcached().address, path, *realm.login)
    assert "only the binary protocol, which cannot list keys" in said and not path.exists()


def test_a_binary_server_without_a_login_is_loaded_with_its_deadlines(lab):
    source, port = source_with(lab, ITEMS), lab.port()
    source.text().set("expiring", "v", ttl=100000)
    target = lab.node("-B", "binary", "-l", f"proto[ascii]:{LOOPBACK}:{port}")
    lab.fawnd("load", target.address, "--from", source.address)
    assert fetch(target.binary(), ITEMS) == ITEMS
    with Text((LOOPBACK, port)) as client:
        assert 90000 < client.seconds_left("expiring") <= 100000
    assert "proto[ascii]" in failure(lab, "dump", target.address, lab.directory / "backup")
