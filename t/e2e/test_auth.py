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


@pytest.mark.parametrize("password, cause", [
    ('"wonderland"', "has quotes around it"),
    ("\u2018wonderland\u2019", "has quotes around it"),
    ("wonderland # since May", "has a # comment"),
    ("wonderland\u00a0", "ends in white space"),
])
def test_slip_in_a_password_counts_and_is_named(lab, tmp_path, password, cause):
    users = write(tmp_path / "users", f"bob:#it's#fine\"\nalice:{password}\n")
    node = lab.node("-Y", users, durable=False)
    warning = f"the password on line 2 of {users} {cause}"
    assert f"warning: {warning}" in node.log() and "line 1" not in node.log()
    assert log_in(node.text(), f"alice {password}") == b"STORED"
    assert log_in(node.text(), "bob guess") == FAILURE and "refused a login" not in node.log()
    assert [log_in(node.text(), "alice wonderland") for _ in range(2)] == [FAILURE] * 2
    assert node.log().count(f"refused a login: {warning}") == 1 and "wonderland" not in node.log()


@pytest.mark.parametrize("line, cause", [
    (b'"alice:wonderland"', "starts with a quote"),
    ("\ufeffalice:wonderland".encode(), "starts with white space"),
    ("zo\u00eb:wonderland".encode("cp1252"), "is not in UTF-8"),
])
def test_slip_in_a_user_name_is_named(lab, tmp_path, line, cause):
    users = write(tmp_path / "users", b"bob:x\n%s\n" % line)
    assert f"user name on line 2 of {users} {cause}" in lab.node("-Y", users, durable=False).log()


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
    write(passwords, "alice:three\n")
    node.send_signal(signal.SIGHUP)
    node.wait_for_log("reloaded")
    assert [plain_login(node.binary(), "alice", password) for password in ("one", "three")] == [
        Status.AUTH_ERROR, Status.OK]


def test_sasl_database_is_read_at_each_login(lab, sasl, tmp_path):
    node = lab.node("-S", env=sasl, durable=False)
    assert plain_login(node.binary(), "alice", "wonderland") == Status.OK
    lab.run(system_program("saslpasswd2"), "-p", "-a", "memcached", "-f", tmp_path / "sasldb",
            "alice", input="changed")
    assert [plain_login(node.binary(), "alice", password)
            for password in ("wonderland", "changed")] == [Status.AUTH_ERROR, Status.OK]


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


@pytest.mark.parametrize("contents, cause", [
    (f"{SECRET}  \n", "ends in white space"),
    (f"\n{SECRET}\n", "starts with white space or an empty line"),
    (f'"{SECRET}"\r\n', "has quotes around it"),
    (f"{SECRET} # production\n", "has a # comment"),
    (f"# production\n{SECRET}\n", "has a # comment"),
    (f"{SECRET}\r\n{SECRET}\r\n", "has CR line ends within it"),
    (f"{SECRET}\r\n".encode("utf-16"), "is in UTF-16"),
    (SECRET.encode("utf-16-be"), "is in UTF-16"),
], ids=range(8))
def test_slip_in_a_secret_is_named_at_the_start(lab, tmp_path, contents, cause):
    flags = secret_flags(tmp_path, "secret", contents)
    log = lab.node(*flags, role="both", durable=False).log()
    assert f"warning: the cluster secret in {flags[1]} {cause}" in log and SECRET not in log


def test_slip_in_a_secret_counts_and_is_named_in_a_refusal(lab, tmp_path):
    odd = secret_flags(tmp_path, "odd", f"{SECRET} ")
    clean = secret_flags(tmp_path, "clean", SECRET)
    cause = f"the cluster secret in {odd[1]} ends in white space"
    odd_node, clean_node = (lab.node(*flags, role="both", durable=False).wait_state("ok")
                            for flags in (odd, clean))
    assert lab.status(odd_node, *odd)["state"] == "ok"

    joiner = lab.node("--join", clean_node.peer_address, *odd, role="both", start=False).spawn()
    assert joiner.wait_exit() > 0 and f"refused this cluster secret; {cause}" in joiner.log()
    status = lab.fawnd("status", clean_node.peer_address, *odd, check=False)
    assert f"refused this cluster secret; {cause}" in status.stderr
    assert lab.fawnd("status", odd_node.peer_address, *clean, check=False).returncode > 0
    odd_node.wait_for_log(f"is not the same as this node's; {cause}")


@pytest.mark.parametrize("contents", [b" \x01\xff#\n" * 8 + b" ", "#a'b#c\"" * 4, "AAAA\n" * 8])
def test_random_or_wrapped_secret_gets_no_warning(lab, tmp_path, contents):
    node = lab.node(*secret_flags(tmp_path, "secret", contents), role="both", durable=False)
    assert "warning" not in node.log()


def test_short_or_absent_secret_is_refused(lab, tmp_path):
    peer = ["--peer-listen", f"127.0.0.1:{lab.port()}"]
    assert "at least 16" in lab.refusal(*peer, *secret_flags(tmp_path, "short", "secret\n"))
    assert "No such file" in lab.refusal(*peer, "--cluster-secret-file", tmp_path / "absent")
