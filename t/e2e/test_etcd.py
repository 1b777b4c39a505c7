"""etcd as the map store: elections, endpoints, TLS, users, and moving there from the map file."""
import base64
import types

import pytest

from harness import Cluster, Etcd, wait_equal, wait_for

VALUES = {f"key{i}": f"value{i}".encode() for i in range(200)}


def encode(text):
    return base64.b64encode(text.encode()).decode()


def find_manager(lab, cluster):
    """Waits for one that is running."""
    nodes = {node.peer_address: node for node in cluster.running_nodes()}
    return wait_for(lambda: nodes.get(lab.status(cluster.running_nodes()[0])["manager"]),
                    "a manager")


def stored_keys(etcd):
    reply = etcd.request("/v3/kv/range", {"key": encode("/"), "range_end": encode("0")})
    return {base64.b64decode(entry["key"]).decode(): entry for entry in reply.get("kvs", [])}


@pytest.mark.threaded
def test_another_manager_is_elected_past_an_endpoint_that_is_down(lab):
    etcd = lab.etcd()
    urls = types.SimpleNamespace(url=f"http://127.0.0.1:{lab.port()},{etcd.url}")
    cluster = lab.cluster("--cluster-name", "shop", both=3, etcd=urls)
    cluster.text().set_many(VALUES)
    wait_equal(lambda: set(stored_keys(etcd)), {"/fawnd/shop/manager", "/fawnd/shop/map"})
    wait_equal(lambda: lab.status(cluster.front)["warnings"], [])

    old = find_manager(lab, cluster)
    old.kill()
    survivor = cluster.running_nodes()[0]
    wait_for(lambda: survivor.cluster_stats()["nodes_down"] == 1, "the old manager to be dropped")
    assert find_manager(lab, cluster) is not old
    assert survivor.text().get_many(VALUES) == VALUES
    cluster.start()


def test_cluster_moves_from_the_file_to_etcd_and_refills_an_emptied_etcd(lab):
    etcd, cluster = lab.etcd(), lab.cluster(both=3)
    cluster.text().set_many(VALUES)
    before = lab.status(cluster.front)

    for node in cluster.nodes:
        node.stop()
        if "--join" in node.command:
            at = node.command.index("--join")
            del node.command[at:at + 2]
        node.command += ["--etcd", etcd.url]
        cluster.start()
    assert before["map_store"] == "file"
    wait_equal(lambda: lab.status(cluster.front)["map_store"], "etcd")
    assert lab.status(cluster.front)["cluster"] == before["cluster"]

    etcd.request("/v3/kv/deleterange", {"key": encode("/"), "range_end": encode("0")})
    wait_for(lambda: "/fawnd/fawnd/map" in stored_keys(etcd), "the map to be stored again")
    assert cluster.wait_ok().text().get_many(VALUES) == VALUES


def test_user_logs_in_again_when_its_token_is_gone(lab, tmp_path):
    etcd = lab.etcd("--bcrypt-cost", 4)
    grant = {"permType": "READWRITE", "key": encode("/fawnd/"), "range_end": encode("/fawnd0")}
    for name in "root", "cache":
        etcd.request("/v3/auth/user/add", {"name": name, "password": f"{name} password"})
        etcd.request("/v3/auth/role/add", {"name": name})
        etcd.request("/v3/auth/user/grant", {"user": name, "role": name})
    etcd.request("/v3/auth/role/grant", {"name": "cache", "perm": grant})
    assert "error" not in etcd.request("/v3/auth/enable", {})
    right, wrong = tmp_path / "right", tmp_path / "wrong"
    right.write_bytes(b"\xef\xbb\xbfcache password\r\n")
    wrong.write_text("mistaken password")

    cluster = lab.cluster("--etcd-user", "cache", "--etcd-password-file", right, both=1, etcd=etcd)
    outsider = lab.node("--etcd", etcd.url, "--etcd-user", "cache", "--etcd-password-file", wrong,
                        role="both")
    outsider.wait_for_log("invalid user ID or password")
    assert "mistaken" not in outsider.log()

    etcd.kill()
    etcd.start()
    cluster.add("both")
    cluster.wait_ok()


def make_certificate(lab, name, host):
    """Self-signed, so it is its own authority. etcd's gateway shows it to etcd as a client."""
    cert, key = lab.directory / f"{name}.crt", lab.directory / f"{name}.key"
    lab.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", f"/O={name}", "-addext", f"subjectAltName=IP:{host}",
            "-keyout", key, "-out", cert)
    return cert, key


def start_secure_etcd(lab, cert, key):
    path, port = lab.path("etcd"), lab.port()
    url, peers = f"https://127.0.0.1:{port}", f"http://127.0.0.1:{lab.port()}"
    command = ["etcd", "--data-dir", path, "--listen-client-urls", url,
               "--advertise-client-urls", url, "--listen-peer-urls", peers,
               "--initial-advertise-peer-urls", peers, "--initial-cluster", f"default={peers}",
               "--heartbeat-interval", 20, "--election-timeout", 200, "--cert-file", cert,
               "--key-file", key, "--client-cert-auth", "--trusted-ca-file", cert]
    lab.own(Etcd(command, path.with_suffix(".log"), "127.0.0.1", port)).start()
    return port


def test_tls_is_checked_both_ways(lab):
    cert, key = make_certificate(lab, "etcd", "127.0.0.1")
    other, _ = make_certificate(lab, "other", "127.0.0.1")
    port = start_secure_etcd(lab, cert, key)
    identity = ["--etcd-cert-file", cert, "--etcd-key-file", key]

    def node(host, *flags):
        return lab.node("--etcd", f"https://{host}:{port}", *flags, role="both")

    refusals = {node("127.0.0.1", "--etcd-ca-file", other, *identity): "is not trusted",
                node("localhost", "--etcd-ca-file", cert, *identity): "hostname mismatch",
                node("127.0.0.1", "--etcd-ca-file", cert): "--etcd-cert-file"}
    members = [node("127.0.0.1", "--etcd-ca-file", cert, *identity) for _ in range(2)]
    Cluster(members).wait_ok()
    for refused, words in refusals.items():
        refused.wait_for_log(words)
    Cluster(members).wait_ok()


@pytest.mark.parametrize("flags, complaint", [
    (["--etcd", "ftp://{address}"], "http://HOST:PORT"),
    (["--etcd", "http://me:secret@{address}"], "--etcd-password-file"),
    (["--etcd", "http://{address}", "--etcd-user", "me"], "go together"),
    (["--etcd", "http://{address}", "--etcd-ca-file", "absent"], "write https://"),
    (["--etcd", "https://{address}", "--etcd-ca-file", "absent"], "absent: No such file"),
    (["--etcd", "http://{address}", "--cluster-name", "a/b"], "no slash"),
])
def test_bad_etcd_option_is_named(lab, flags, complaint):
    address = f"127.0.0.1:{lab.port()}"
    flags = [flag.format(address=address) for flag in flags]
    node = lab.node(*flags, role="both", start=False)
    assert node.spawn().wait_exit() > 0
    assert complaint in node.log() and "secret@" not in node.log()
