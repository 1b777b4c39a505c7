"""Who may talk to the server: clients by -Y and -S, and peers by the cluster secret."""
import hmac
import os
import signal
import socket

import bmemcached
import pytest

from harness import PATIENCE_SECONDS, Cluster, Op, Status, packet
from harness.binary import store_extras
from harness.process import system_program

UNAUTHENTICATED = b"CLIENT_ERROR unauthenticated"
FAILURE = b"CLIENT_ERROR authentication failure"
SECRET = "correct horse battery staple"


def write(path, contents):
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


def log_in(client, credentials):
    return client.store("set", "ignored", credentials)


@pytest.fixture
def users(tmp_path):
    return write(tmp_path / "users", "alice:wonderland\nbob:with:colon and space\n")


def test_nothing_runs_before_login(lab, users):
    node = lab.node("-vv", "-A", "-Y", users)
    stranger, alice = node.text(), node.text()
    assert log_in(alice, "alice wonderland") == b"STORED"
    alice.set("k", "v")
    for line in ["get k", "mg k v", "delete k", "flush_all", "stats", "version", "watch",
                 "lru_crawler metadump all", "shutdown"]:
        assert stranger.call(line) == UNAUTHENTICATED
    for wrong in ["alice wonderlan", "alice wonderlands", "bob wonderland", "eve wonderland",
                  "alice "]:
        assert log_in(stranger, wrong).startswith(b"CLIENT_ERROR")
        assert stranger.call("get k") == UNAUTHENTICATED
    assert alice.get_many(["k", "ignored"]) == {"k": b"v"}
    assert "wonderlan" not in node.log()


def test_requests_may_follow_a_login_without_waiting(lab, users):
    node = lab.node("-Y", users, role="front")
    lab.node("--join", node.peer_address, role="back")
    client = node.text()
    client.expect("set x 0 0 5\r\nbob x\r\nget k\r\n"
                  "set x 0 0 24\r\nbob with:colon and space\r\nset k 0 0 1\r\nv\r\nget k\r\n",
                  b"%s\r\n%s\r\nSTORED\r\nSTORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"
                  % (FAILURE, UNAUTHENTICATED))
    stats = client.stats()
    assert (stats["auth_cmds"], stats["auth_errors"]) == (2, 1)


@pytest.mark.parametrize("contents", [
    "alice:wonderland\r\nbob:pässword\r\n",
    "\ufeffalice:wonderland\nbob:pässword",
    "\n\nalice:wonderland\r\n \t\r\n#eve:retired\rbob:pässword\n\n",
])
def test_auth_file_may_come_from_any_editor(lab, tmp_path, contents):
    node = lab.node("-Y", write(tmp_path / "users", contents))
    assert [log_in(node.text(), credentials) for credentials in
            ("alice wonderland", "bob pässword", "#eve retired")] == [b"STORED", b"STORED", FAILURE]


@pytest.mark.parametrize("contents, cause", [
    ("alice:wonderland\r\n\r\nbob wonderland\r\n", "line 3 is not user:password"),
    ("alice:wonderland \n", "line 1 has a space"),
    ("alice :wonderland\n", "line 1 has no user name, or a space"),
    ("alice:wonderland\nbob:\n", "line 2 has no password"),
    ("alice:wonderland\n".encode("utf-16"), "UTF-16"),
    ("\n", "no user:password line"),
])
def test_doubtful_auth_file_is_refused_without_showing_it(lab, tmp_path, contents, cause):
    message = lab.refusal("-Y", write(tmp_path / "users", contents))
    assert cause in message and str(tmp_path / "users") in message and "wonderland" not in message


@pytest.mark.threaded
def test_hangup_reloads_the_auth_file_unless_it_is_bad(lab, users):
    node = lab.node("-Y", users)
    alice = node.text()
    assert log_in(alice, "alice wonderland") == b"STORED"
    write(users, "carol\n")
    node.send_signal(signal.SIGHUP)
    node.wait_for_log("the old passwords stay")
    assert log_in(node.text(), "alice wonderland") == b"STORED"
    write(users, "carol:new\n")
    node.send_signal(signal.SIGHUP)
    node.wait_for_log("reloaded")
    assert [log_in(node.text(), "alice wonderland"), log_in(node.text(), "carol new")] == [
        FAILURE, b"STORED"]
    assert alice.get("k") is None


@pytest.fixture
def sasl(lab, tmp_path):
    """The environment of a server whose SASL database knows alice."""
    lab.run(system_program("saslpasswd2"), "-p", "-a", "memcached", "-c", "-f", tmp_path / "sasldb",
            "alice", input="wonderland")
    write(tmp_path / "memcached.conf",
          f"mech_list: plain cram-md5 anonymous\nsasldb_path: {tmp_path}/sasldb\n")
    return {"SASL_CONF_PATH": str(tmp_path)}


def plain_login(client, user, password):
    return client.call(Op.SASL_AUTH, "PLAIN", f"\0{user}\0{password}").status


@pytest.mark.parametrize("role", [None, "front"])
def test_binary_memcached_logs_in_with_sasl(lab, sasl, role):
    node = lab.node("-S", role=role, env=sasl)
    if role == "front":
        lab.node("--join", node.peer_address, role="back")
    alice = bmemcached.Client([node.address], "alice", "wonderland",
                              socket_timeout=PATIENCE_SECONDS)
    assert alice.set("k", {"typed": 1}) and alice.get("k") == {"typed": 1}
    alice.disconnect_all()
    eve = bmemcached.Client([node.address], "alice", "guess", socket_timeout=PATIENCE_SECONDS)
    with pytest.raises(bmemcached.exceptions.MemcachedException):
        eve.get("k")
    eve.disconnect_all()


def test_nothing_runs_before_sasl_succeeds(lab, sasl):
    node = lab.node("-vv", "-S", env=sasl)
    client = node.binary()
    assert sorted(client.call(Op.SASL_LIST_MECHS).value.split()) == [b"CRAM-MD5", b"PLAIN"]
    for op, mechanism, data in [(Op.SASL_STEP, "PLAIN", "\0alice\0wonderland"),
                                (Op.SASL_AUTH, "PLAIN", "\0alice\0wonderlan"),
                                (Op.SASL_AUTH, "PLAIN", "alice"), (Op.SASL_AUTH, "ANONYMOUS", "me"),
                                (Op.SASL_AUTH, "X" * 200, "x")]:
        assert client.call(op, mechanism, data).status == Status.AUTH_ERROR
    halfway = node.binary()
    assert halfway.call(Op.SASL_AUTH, "CRAM-MD5").status == Status.AUTH_CONTINUE
    for stranger in client, halfway:
        stranger.send(packet(Op.SET, "k", "v", store_extras()))
        assert stranger.read_response().status == Status.AUTH_ERROR
        assert stranger.read_until_closed() == b""

    alice = node.binary()
    challenge = alice.call(Op.SASL_AUTH, "CRAM-MD5").value
    proof = hmac.new(b"wonderland", challenge, "md5").hexdigest()
    assert alice.call(Op.SASL_STEP, "CRAM-MD5", f"alice {proof}").status == Status.OK
    assert alice.call(Op.GET, "k").status == Status.NOT_FOUND
    assert "wonderlan" not in node.log()


def test_sasl_takes_a_plain_password_file(lab, tmp_path):
    config = write(tmp_path / "memcached.conf", "mech_list: plain\n")
    passwords = write(tmp_path / "pwdb", f"alice:one\r\nbob@{socket.gethostname()}:two\r\n")
    node = lab.node("-S", env={"SASL_CONF_PATH": str(config),
                               "MEMCACHED_SASL_PWDB": str(passwords)})
    assert node.binary().call(Op.SASL_LIST_MECHS).value == b"PLAIN"
    assert [plain_login(node.binary(), *credentials) for credentials in
            [("alice", "one"), ("bob", "two"), ("alice", "two")]] == [
        Status.OK, Status.OK, Status.AUTH_ERROR]


def test_sasl_without_a_mechanism_does_not_start(lab, tmp_path):
    write(tmp_path / "memcached.conf", "mech_list: nonsense\n")
    assert "mech_list" in lab.refusal("-S", env={"SASL_CONF_PATH": str(tmp_path)})


def secret_flags(tmp_path, name, contents):
    return ["--cluster-secret-file", write(tmp_path / name, contents)] if contents else []


@pytest.mark.threaded
def test_cluster_with_a_secret_serves_however_the_file_ends(lab, tmp_path):
    cluster = lab.cluster(*secret_flags(tmp_path, "bare", SECRET), backs=1)
    cluster.add("back", *secret_flags(tmp_path, "unix", f"{SECRET}\n"))
    cluster.add("back", *secret_flags(tmp_path, "windows", f"\ufeff{SECRET}\r\n"))
    client = cluster.wait_ok().text()
    values = {f"key{number}": os.urandom(number**3 * 20) for number in range(25)}
    client.set_many(values)
    assert client.get_many(values) == values
    cluster.wait_ok()


@pytest.mark.parametrize("ours, theirs, we_say, they_say", [
    (SECRET, SECRET.upper(), "its cluster secret is not the same", "refused this cluster secret"),
    (SECRET, None, "did not present the cluster secret", "this cluster has a secret"),
    (None, SECRET, "this node has none", "does not use a cluster secret"),
], ids=["wrong", "missing", "unexpected"])
def test_disagreement_on_the_secret_is_told_on_both_sides(lab, tmp_path, ours, theirs, we_say,
                                                          they_say):
    founder = lab.node(*secret_flags(tmp_path, "ours", ours), role="both").wait_state("ok")
    flags = secret_flags(tmp_path, "theirs", theirs)
    joiner = lab.node("--join", founder.peer_address, *flags, role="both", start=False).spawn()
    founder.wait_for_log(we_say)
    assert joiner.wait_exit() > 0 and they_say in joiner.log()
    status = lab.fawnd("status", founder.peer_address, *flags, check=False)
    assert status.returncode > 0 and they_say in status.stderr and not status.stdout
    Cluster([founder]).wait_ok()
    assert SECRET not in (founder.log() + joiner.log()).lower()


def test_short_or_absent_secret_is_refused(lab, tmp_path):
    peer = ["--peer-listen", f"127.0.0.1:{lab.port()}"]
    assert "at least 16" in lab.refusal(*peer, *secret_flags(tmp_path, "short", "secret\n"))
    assert "No such file" in lab.refusal(*peer, "--cluster-secret-file", tmp_path / "absent")
