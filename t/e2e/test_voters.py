"""--voters: a cluster that runs its own etcd. Its start, its child, and what it says of itself."""
import contextlib
import http.client
import json
import os
import pathlib
import signal
import socket
import ssl

import pytest

from harness import wait_equal, wait_for
from harness.disks import Mounts
from harness.load import Load
from harness.process import has_ended
from harness.voters import Voters, etcd_pid, set_voters
from harness.web import Web


def port_of(node, offset):
    return int(node.peer_address.rpartition(":")[2]) + offset


@pytest.mark.threaded
def test_voters_start_in_any_order_and_survive_the_death_of_the_manager(lab):
    cluster = lab.cluster(both=3, fronts=0, voters=True, start=False)
    voters, (first, second, third) = Voters(lab, cluster), cluster.nodes
    web = Web(lab)
    front = cluster.add("front", *web.flags)
    third.start()
    first.start()
    voters.wait_for(lambda: f"waiting for voter {second.peer_address}" in voters.ask(
        third, "status", third.peer_address, check=False).stderr, "it to name who is missing")
    assert etcd_pid(first) is etcd_pid(third) is None
    second.start()
    voters.wait_whole([first, second, third])
    assert etcd_pid(front) is None
    voters.wait_for(lambda: not voters.status(front)["warnings"], "no warnings")
    voters.wait_for(lambda: "Voters: 3 of 3 voting, so 1 may fail\n" in voters.ask(
        front, "status", front.peer_address).stdout, "the line about the voters")

    if voters.manager() is front:
        front.stop()
        voters.manager()
        front.start()
    victim = voters.manager()
    victim = first if victim is front else victim  # a busy machine may have moved it back
    rest = [node for node in (first, second, third) if node is not victim]
    with Load(*rest) as load:
        child = etcd_pid(victim)
        victim.kill()
        wait_for(lambda: has_ended(child), "etcd to die with its node")
        load.wait_progress()
        voters.wait_voting(rest, of=3)
        wait_equal(lambda: [web.metrics()[f"fawnd_voters{name}"]
                            for name in ("", "_voting", "_spare")], [3, 2, 0])
        voters.wait_warning(front, f"no more may fail: voter {victim.peer_address} is out of reach")
        assert "voter_down" in front.cluster_stats()["warnings"]
        victim.start()
        voters.wait_whole([first, second, third])
    assert not load.errors_by_name()


def test_etcd_is_private_follows_the_manager_and_is_restarted(lab, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("a secret that only these nodes share\n")
    cluster = lab.cluster("--cluster-secret-file", secret, "--failure-timeout", 1600, both=3,
                          voters=True, env={"ETCD_NAME": "stray", "HTTPS_PROXY": "127.0.0.1:1"})
    voters = Voters(lab, cluster)
    voters.wait_whole(cluster.nodes)
    voters.wait_for(lambda: voters.leader(cluster.front) == voters.manager().peer_address,
                    "etcd's leader to move to the manager")

    node = next(node for node in cluster.nodes if node is not voters.manager())
    child = pathlib.Path(f"/proc/{etcd_pid(node)}")
    assert b"--election-timeout=800" in (child / "cmdline").read_bytes().split(b"\0")
    assert b"stray" not in (child / "environ").read_bytes()
    assert b"PROXY" not in (child / "environ").read_bytes()
    assert not sockets_of(child) & sockets_of(pathlib.Path(f"/proc/{node.pid}"))
    for offset in 1, 2:
        assert not answers_without_certificate(port_of(node, offset))

    with Load(node) as load:
        os.kill(etcd_pid(node), signal.SIGKILL)
        node.wait_for_log("etcd was ended by signal 9")
        wait_for(lambda: node.log().rfind("is voting") > node.log().find("signal 9"), "a new etcd")
        voters.wait_whole(cluster.nodes)
    assert not load.errors_by_name() and "discarding" not in node.log()
    pid = etcd_pid(node)
    node.stop()
    assert has_ended(pid)
    assert "no damage" in lab.fawnd("check", node.data_dir).stdout


def test_an_etcd_that_ignores_sigterm_still_ends_with_a_killed_node(lab, tmp_path):
    (stubborn := tmp_path / "etcd").write_text(
        '#!/bin/sh\n[ "$1" != --version ] || exec echo etcd Version: 3.6.0\n'
        'trap "" TERM HUP; echo stubborn; while :; do sleep 1; done\n')
    stubborn.chmod(0o755)
    cluster = lab.cluster("--etcd-binary", stubborn, "-v", both=3, voters=True, start=False)
    for node in cluster.nodes:
        node.start()
    node.wait_for_log("etcd says: stubborn")
    pid = etcd_pid(node)
    assert b"--peer-skip-client-san" in pathlib.Path(f"/proc/{pid}/cmdline").read_bytes()
    node.kill()
    wait_for(lambda: has_ended(pid), "the orphan to be killed")


def test_an_etcd_that_has_run_out_of_space_is_tidied(lab, tmp_path):
    (small := tmp_path / "etcd").write_text(
        '#!/bin/sh\nexec etcd "$@" --quota-backend-bytes=1000000\n')
    small.chmod(0o755)
    cluster = lab.cluster("--etcd-binary", small, both=3, voters=True)
    Voters(lab, cluster).wait_whole(cluster.nodes)
    node = cluster.front
    tls = ssl.create_default_context(cafile=node.data_dir / "etcd/authorities.pem")
    tls.load_cert_chain(node.data_dir / "etcd/identity.pem")

    def put(value):
        connection = http.client.HTTPSConnection("127.0.0.1", port_of(node, 1), context=tls)
        with contextlib.closing(connection):
            body = json.dumps({"key": "anVuaw==", "value": value})
            connection.request("POST", "/v3/kv/put", body)
            return json.load(connection.getresponse()).get("message", "stored")

    wait_for(lambda: "space exceeded" in put("AAAA" * 30000), "etcd to fill up")
    wait_for(lambda: put("AAAA") == "stored", "etcd to take writes again")
    cluster.add("front")
    cluster.wait_ok()


def sockets_of(process):
    found = set()
    for fd in (process / "fd").iterdir():
        try:
            found.add(os.readlink(fd))
        except FileNotFoundError:
            continue
    return {name for name in found if name.startswith("socket:")}


def answers_without_certificate(port):
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
    for connection in (http.client.HTTPConnection("127.0.0.1", port),
                       http.client.HTTPSConnection("127.0.0.1", port, context=trusting)):
        try:
            connection.request("GET", "/version")
            if connection.getresponse().status == 200:
                return True
        except (OSError, http.client.HTTPException):
            continue
        finally:
            connection.close()
    return False


def test_names_ipv6_and_a_wildcard_in_any_spelling_and_without_directories(lab, tmp_path):
    (secret := tmp_path / "secret").write_text("a secret that only these nodes share\n")
    (scratch := tmp_path / "scratch").mkdir()
    hosts = "localhost", "[::1]", "127.0.0.2"
    addresses = [lab.peer_address(host) for host in hosts]
    spellings = [addresses, addresses[::-1] + [""],
                 [f" {each.upper().replace('::', '0::0')}" for each in addresses]]
    cluster = lab.cluster("--cluster-secret-file", secret, fronts=0, backs=0, start=False,
                          durable=False, env={"TMPDIR": str(scratch)})
    for address, spelling in zip(addresses, spellings):
        cluster.add("both", "--voters", ",".join(spelling), peer_address=address)
    voters, victim = Voters(lab, cluster), cluster.nodes[2]
    voters.wait_whole(cluster.nodes)
    cluster.text().set("key", "value")

    victim.kill()
    victim.wait_orphans()
    victim.command += ["--peer-listen", f"0.0.0.0:{port_of(victim, 0)}", "--peer-advertise",
                       victim.peer_address]
    victim.start().wait_for_log("joins etcd as a new member")
    voters.wait_whole(cluster.nodes)
    assert victim.text().get("key") == b"value"
    assert len(list(scratch.iterdir())) == 3
    cluster.stop()
    assert not list(scratch.iterdir())


def test_a_voter_that_cannot_run_etcd_says_why(lab, tmp_path):
    addresses = [lab.peer_address() for _ in range(3)]
    flags = ["--peer-listen", addresses[0], "--voters", ",".join(addresses), "--data-dir",
             tmp_path / "data"]
    assert "none in PATH; install it (on Debian, the package etcd-server)" in lab.refusal(
        *flags, env={"PATH": str(tmp_path)})
    assert f"--etcd-binary {tmp_path}/etcd: No such file" in lab.refusal(
        *flags, "--etcd-binary", tmp_path / "etcd")
    (old := tmp_path / "old").write_text("#!/bin/sh\necho etcd Version: 3.3.25\n")
    assert "Permission denied" in lab.refusal(*flags, "--etcd-binary", old)
    old.chmod(0o755)
    assert "needs etcd 3.4 or later" in lab.refusal(*flags, "--etcd-binary", old)
    with socket.create_server(("127.0.0.1", port := int(addresses[0].partition(":")[2]) + 2)):
        assert f"cannot have 127.0.0.1:{port}: Address already in use" in lab.refusal(*flags)
    not_a_voter = lab.node(*flags[2:4], role="front", env={"PATH": str(tmp_path)})
    assert etcd_pid(not_a_voter) is None


@pytest.mark.needs_root
def test_a_voter_without_room_for_etcd_says_so_and_joins_when_there_is(lab):
    cluster = lab.cluster(both=3, voters=True, start=False)
    voters, address = Voters(lab, cluster), cluster.nodes.pop().peer_address
    with Mounts(lab) as mounts:
        disk = mounts.tmpfs(60)
        small = cluster.add("both", "--data-dir", disk.data_dir, "--store-size", "32m",
                            peer_address=address, **disk.holding())
        cluster.start()
        small.wait_for_log("etcd needs 130 MB of free disk space")
        voters.wait_warning(cluster.nodes[0], "etcd needs 130 MB of free disk space")
        assert "joins etcd" not in small.log() and "found etcd" not in small.log()
        mounts.run("mount", "-o", "remount,size=200m", disk.path)
        voters.wait_voting(cluster.nodes)


def test_a_voter_with_another_secret_is_not_taken_for_a_dead_one(lab, tmp_path):
    (secret := tmp_path / "secret").write_text("a secret that only these share")
    (other := tmp_path / "other").write_text("a secret that nobody else has")
    cluster = lab.cluster("--cluster-secret-file", secret, both=3, voters=True)
    voters, (first, _, odd) = Voters(lab, cluster), cluster.nodes
    voters.wait_whole(cluster.nodes)
    odd.kill()
    voters.wait_warning(first, "start it, or a new node at that address")
    # The voter itself would end within seconds of being refused, so a lone node stands in for it.
    lab.node("--cluster-secret-file", other, role="both", peer_address=odd.peer_address)
    voters.wait_warning(first, "it refused this cluster secret")
    assert "a new node" not in str(voters.status(first)["warnings"])


def test_lists_that_differ_found_nothing_and_say_so(lab):
    cluster = lab.cluster(both=3, voters=True, start=False)
    first, second, third = cluster.nodes
    wrong = [first.peer_address, lab.peer_address(), third.peer_address]
    set_voters(third, wrong)
    for node in cluster.nodes:
        node.start()
    second.wait_for_log(f"lists differ: {third.peer_address} has {','.join(sorted(wrong))}")
    third.wait_for_log(f"lists differ: {first.peer_address} has")
    assert "lists differ" in lab.fawnd("status", second.peer_address, check=False).stderr
    assert all(etcd_pid(node) is None for node in cluster.nodes)


def test_a_list_that_names_the_nodes_otherwise_than_they_do_says_so(lab):
    addresses = [lab.peer_address() for _ in range(3)]
    names = ",".join(addresses).replace("127.0.0.1", "localhost")
    node = lab.node("--voters", names, role="both", peer_address=addresses[0])
    node.wait_for_log(f"it calls itself {addresses[0]}, which is not in its own --voters")
