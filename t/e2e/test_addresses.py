"""Addresses that are reused or swapped, names with several, and ports that are no peer port."""
import os
import socket

import pytest

from harness import Cluster, fawnd_path, wait_equal, wait_for
from harness.web import Web

VALUES = {f"key{i}": f"value{i}".encode() for i in range(200)}


def move(node, address):
    """For its next start."""
    node.command[node.command.index("--peer-listen") + 1] = node.peer_address = address


def free_address(lab):
    return f"127.0.0.1:{lab.port()}"


def ids(lab, node):
    return {each["peer_address"]: each["id"] for each in lab.status(node)["nodes"]}


def start_at(cluster, role, address, **options):
    node = cluster.make_node(role, **options)
    move(node, address)
    cluster.nodes.append(node)
    return node.start()


@pytest.mark.parametrize("role", ["front", "back"])
def test_data_node_comes_back_elsewhere_after_a_new_node_got_its_address(lab, role):
    cluster = lab.cluster(backs=2)
    cluster.text().set_many(VALUES)
    mover = cluster.backs[0]
    identity = ids(lab, cluster.front)[mover.peer_address]

    mover.stop()
    newcomer = start_at(cluster, role, mover.peer_address)
    newcomer.wait_for_log("joined cluster")
    if role == "back":
        wait_equal(lambda: cluster.wait_ok().front.cluster_stats()["nodes_down"], 0)
        assert identity not in ids(lab, cluster.front).values()
    else:
        cluster.front.wait_state("degraded")
    assert cluster.text().call("delete key0") == b"DELETED"

    move(mover, free_address(lab))
    cluster.start()
    assert ids(lab, cluster.front)[mover.peer_address] == identity
    wait_equal(lambda: [node.stats()["local_items"] for node in cluster.backs],
               [len(VALUES) - 1] * len(cluster.backs))
    assert cluster.text().get("key0") is None


@pytest.mark.parametrize("role", ["front", "both"])
def test_manager_comes_back_elsewhere_after_a_new_node_got_its_address(lab, role):
    cluster = lab.cluster(both=2)
    cluster.text().set_many(VALUES)
    manager, other = cluster.nodes
    identity = ids(lab, other)[manager.peer_address]

    manager.kill()
    newcomer = start_at(cluster, role, manager.peer_address)
    if role == "both":
        cluster.wait_ok()
    else:
        newcomer.wait_for_log("has the address that the manager had")

    move(manager, free_address(lab))
    cluster.start()
    assert ids(lab, other)[manager.peer_address] == identity
    assert manager.text().get_many(VALUES) == newcomer.text().get_many(VALUES) == VALUES


@pytest.mark.parametrize("first", [0, 1], ids=["manager", "members"])
def test_two_data_nodes_swap_addresses(lab, first):
    cluster = lab.cluster("--replicas", 2, both=3)
    cluster.text().set_many(VALUES)
    one, other = cluster.nodes[first], cluster.nodes[2]
    before = ids(lab, one)
    addresses = one.peer_address, other.peer_address

    cluster.kill()
    move(one, addresses[1])
    move(other, addresses[0])
    after = ids(lab, cluster.start().front)
    assert [after[each] for each in addresses] == [before[each] for each in reversed(addresses)]
    assert other.text().get_many(VALUES) == VALUES


def with_hosts(lab, name, addresses):
    """A command that runs another with an /etc/hosts of its own."""
    hosts = lab.path("hosts")
    hosts.write_text("".join(f"{address} {name}\n" for address in addresses))
    user = [] if os.geteuid() == 0 else ["--map-current-user", "--keep-caps"]
    return ["unshare", *user, "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"',
            hosts]


def test_join_gets_past_addresses_that_are_its_own_silent_or_not_joined_either(lab):
    # The resolver sorts them by their distance from 127.0.0.1.
    own, fellow, silent, founder = hosts = [f"127.0.0.{i}" for i in (2, 4, 8, 16)]
    port, wrapper = lab.port(), with_hosts(lab, "peers.test", hosts)
    name = f"peers.test:{port}"
    nodes = [lab.node(role="both", durable=False, start=False),
             *(lab.node("--join", name, role="both", durable=False, wrapper=wrapper, start=False)
               for _ in range(2))]
    for node, host in zip(nodes, [founder, own, fellow]):
        move(node, f"{host}:{port}")

    with socket.create_server((silent, port)):
        Cluster(nodes).start()
        for node in nodes[1:]:
            node.stop()
        assert "data nodes up" in lab.run(*wrapper, fawnd_path(), "status", name).stdout


def test_advertised_name_works_though_its_first_address_is_silent(lab):
    port, wrapper = lab.port(), with_hosts(lab, "back.test", ["127.0.0.2", "127.0.0.4"])
    cluster = lab.cluster(backs=1, durable=False, wrapper=wrapper, start=False)
    move(cluster.backs[0], f"127.0.0.4:{port}")
    cluster.backs[0].command += ["--peer-advertise", f"back.test:{port}"]
    with socket.create_server(("127.0.0.2", port)):
        cluster.start().text().set_many(VALUES)
        assert cluster.text().get_many(VALUES) == VALUES


def test_etcd_is_found_though_the_first_address_of_its_name_is_silent(lab):
    etcd, wrapper = lab.etcd(), with_hosts(lab, "etcd.test", ["127.0.0.2", "127.0.0.4"])
    port = lab.port()
    etcd.kill()
    etcd.command[etcd.command.index("--listen-client-urls") + 1] += f",http://127.0.0.4:{port}"
    etcd.start()
    with socket.create_server(("127.0.0.2", port)):
        node = lab.node("--etcd", f"http://etcd.test:{port}", role="both", wrapper=wrapper)
        node.wait_state("ok")


def test_port_that_is_no_peer_port_is_named(lab, tmp_path):
    web, secret, users = Web(lab), tmp_path / "secret", tmp_path / "users"
    secret.write_text("sixteen bytes or more")
    users.write_text("alice:wonderland\n")
    client_address = lab.node(*web.flags, durable=False).address
    cases = [(client_address, [], "is a client port"),
             (lab.node("-Y", users, durable=False).address, [], "is a client port"),
             (lab.node("-B", "binary", durable=False).address, [], "is a client port"),
             (lab.memcached().address, [], "is a client port"),
             (web.address, [], "is an HTTP port"),
             (client_address, ["--cluster-secret-file", secret], "client port"),
             (web.address, ["--cluster-secret-file", secret], "HTTP port")]
    joiners = [lab.node("--join", address, *flags, role="both", durable=False, start=False).spawn()
               for address, flags, _ in cases]

    for (address, flags, words), joiner in zip(cases, joiners):
        result = lab.fawnd("status", address, *flags, check=False)
        assert result.returncode == 1 and words in result.stderr
        wait_for(lambda: words in joiner.log(), joiner.log)
        if flags:
            assert joiner.wait_exit() > 0
