"""etcd as the map store: elections, endpoints, TLS, users, and moving there from the map file."""
import base64
import json
import shutil
import socket
import socketserver
import ssl
import threading
import types
import urllib.request

import pytest

from harness import Cluster, Etcd, wait_equal, wait_for
from harness.relay import SlowNetwork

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


def test_frozen_endpoints_are_passed_over_and_a_slow_one_is_waited_for(lab):
    """Each answer takes longer than the first time limit, which is a quarter of 800 ms."""
    with socket.create_server(("127.0.0.1", lab.port())) as frozen, SlowNetwork(lab, 0.15) as slow:
        ports = [frozen.getsockname()[1]] * 2 + [slow.add_relay(lab.etcd().port)]
        urls = types.SimpleNamespace(url=",".join(f"http://127.0.0.1:{port}" for port in ports))
        cluster = lab.cluster("-v", both=1, etcd=urls)
        assert f"{ports[0]}: it did not answer in time" in cluster.front.log()
        assert lab.status(cluster.front)["map_store"] == "etcd"
        cluster.stop()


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


def enable_users(request):
    """The user `cache` may use fawnd's keys."""
    grant = {"permType": "READWRITE", "key": encode("/fawnd/"), "range_end": encode("/fawnd0")}
    for name in "root", "cache":
        request("/v3/auth/user/add", {"name": name, "password": f"{name} password"})
        request("/v3/auth/role/add", {"name": name})
        request("/v3/auth/user/grant", {"user": name, "role": name})
    request("/v3/auth/role/grant", {"name": "cache", "perm": grant})
    assert "error" not in request("/v3/auth/enable", {})


def as_user(lab):
    path = lab.directory / "password"
    path.write_text("cache password\n")
    return "--etcd-user", "cache", "--etcd-password-file", path


def as_root(lab, etcd, *words, input=None):
    lab.run("etcdctl", "--endpoints", etcd.url, "--user", "root:root password",
            "--command-timeout", "60s", "--dial-timeout", "60s", *words, input=input)


def wait_etcd_warning(lab, node, words):
    wait_for(lambda: any("cannot use etcd" in each and words in each
                         for each in lab.status(node)["warnings"]),
             lambda: f"{words!r} in {lab.status(node)['warnings']}")


def test_user_logs_in_again_when_its_token_is_gone(lab, tmp_path):
    etcd = lab.etcd("--bcrypt-cost", 4)
    enable_users(etcd.request)
    right, wrong = tmp_path / "right", tmp_path / "wrong"
    right.write_bytes(b"\xef\xbb\xbfcache password\r\n")
    wrong.write_text('"mistaken password"')

    cluster = lab.cluster("--etcd-user", "cache", "--etcd-password-file", right, both=1, etcd=etcd)
    outsider = lab.node("--etcd", etcd.url, "--etcd-user", "cache", "--etcd-password-file", wrong,
                        role="both")
    outsider.wait_for_log("invalid user ID or password")
    assert "has quotes around it" in outsider.log()
    assert "mistaken" not in outsider.log()

    etcd.kill()
    etcd.start()
    cluster.add("both")
    cluster.wait_ok()


def test_failover_works_after_etcd_is_restored_from_a_snapshot(lab, tmp_path):
    etcd = lab.etcd("--bcrypt-cost", 4)
    enable_users(etcd.request)
    for _ in range(200):  # a restored etcd counts from 0, and must not catch up with the tokens
        etcd.request("/v3/auth/authenticate", {"name": "cache", "password": "cache password"})
    cluster = lab.cluster(*as_user(lab), both=3, etcd=etcd)
    cluster.text().set_many(VALUES)

    as_root(lab, etcd, "snapshot", "save", tmp_path / "snapshot")
    etcd.kill()
    flags = dict(zip(etcd.command[1::2], etcd.command[2::2]))
    shutil.rmtree(flags["--data-dir"])
    lab.run("etcdctl", "snapshot", "restore", tmp_path / "snapshot", *(
        f"{name}={flags[name]}" for name in (
            "--name", "--data-dir", "--initial-cluster", "--initial-advertise-peer-urls")))
    etcd.start()

    find_manager(lab, cluster).kill()
    survivor = cluster.running_nodes()[0].wait_state("degraded")
    assert survivor.text().get_many(VALUES) == VALUES


def test_refusals_are_warned_of_and_a_renewed_password_is_used(lab):
    etcd = lab.etcd("--bcrypt-cost", 4)
    enable_users(etcd.request)
    user = as_user(lab)
    cluster = lab.cluster(*user, both=2, etcd=etcd)

    def warns_until(words, mend):
        for node in cluster.nodes:
            wait_etcd_warning(lab, node, words)
        mend()
        wait_equal(lambda: [lab.status(node)["warnings"] for node in cluster.nodes], [[], []])

    def permit(kind):
        as_root(lab, etcd, "role", "grant-permission", "cache", "--prefix", kind, "/fawnd/")

    permit("read")
    warns_until("permission denied", lambda: permit("readwrite"))
    as_root(lab, etcd, "user", "passwd", "cache", "--interactive=false", input="renewed\n")
    warns_until("invalid user ID or password", lambda: user[-1].write_text("renewed\n"))


def test_etcd_that_is_out_of_space_is_warned_of(lab):
    cluster = lab.cluster(both=1, etcd=True)
    cluster.etcd.request("/v3/maintenance/alarm", {"action": "ACTIVATE", "alarm": "NOSPACE"})
    wait_etcd_warning(lab, cluster.front, "database space exceeded")


def make_certificate(lab, name, host, subject="O"):
    """Self-signed, so it is its own authority. etcd's gateway shows it to etcd as a client."""
    cert, key = lab.directory / f"{name}.crt", lab.directory / f"{name}.key"
    lab.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", f"/{subject}={name}", "-addext", f"subjectAltName=IP:{host}",
            "-keyout", key, "-out", cert)
    return cert, key


def start_secure_etcd(lab, cert, key, authorities=None):
    path, port = lab.path("etcd"), lab.port()
    url, peers = f"https://127.0.0.1:{port}", f"http://127.0.0.1:{lab.port()}"
    command = ["etcd", "--data-dir", path, "--listen-client-urls", url,
               "--advertise-client-urls", url, "--listen-peer-urls", peers,
               "--initial-advertise-peer-urls", peers, "--initial-cluster", f"default={peers}",
               "--heartbeat-interval", 20, "--election-timeout", 200, "--cert-file", cert,
               "--key-file", key, "--client-cert-auth", "--bcrypt-cost", 4,
               "--trusted-ca-file", authorities or cert]
    return lab.own(Etcd(command, path.with_suffix(".log"), "127.0.0.1", port)).start()


def test_tls_is_checked_both_ways(lab):
    cert, key = make_certificate(lab, "etcd", "127.0.0.1")
    other, _ = make_certificate(lab, "other", "127.0.0.1")
    port = start_secure_etcd(lab, cert, key).port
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


def test_an_etcd_that_hangs_up_is_no_fault_of_the_certificates(lab):
    cert, _ = make_certificate(lab, "etcd", "127.0.0.1")

    class HangUp(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(65536)

    with socketserver.TCPServer(("127.0.0.1", port := lab.port()), HangUp) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        node = lab.node("--etcd", f"https://127.0.0.1:{port}", "--etcd-ca-file", cert, role="both")
        node.wait_for_log("the connection was refused or broken")
        server.shutdown()
    assert "TLS failed" not in node.log()


def test_certificates_that_are_renewed_in_place_are_used(lab):
    cert, key = make_certificate(lab, "etcd", "127.0.0.1")
    etcd = start_secure_etcd(lab, cert, key)
    copies = [shutil.copy(each, f"{each}.{i}") for i, each in enumerate([cert, cert, key])]
    node = lab.node("--etcd", f"https://{etcd.address}", "--etcd-ca-file", copies[0],
                    "--etcd-cert-file", copies[1], "--etcd-key-file", copies[2], role="both")
    node.wait_state("ok")

    etcd.kill()
    make_certificate(lab, "etcd", "127.0.0.1")
    etcd.start()
    wait_etcd_warning(lab, node, "is not trusted")
    for copy in copies[:2]:
        shutil.copy(cert, copy)
    wait_etcd_warning(lab, node, "cannot use the key")
    shutil.copy(key, copies[2])
    wait_equal(lambda: lab.status(node)["warnings"], [])


def test_refusal_of_a_common_name_is_explained(lab, tmp_path):
    cert, key = make_certificate(lab, "etcd", "127.0.0.1")
    named, named_key = make_certificate(lab, "cache", "127.0.0.1", subject="CN")
    (tmp_path / "authorities").write_text(cert.read_text() + named.read_text())
    url = f"https://{start_secure_etcd(lab, cert, key, tmp_path / 'authorities').address}"
    context = ssl.create_default_context(cafile=cert)
    context.load_cert_chain(cert, key)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}),
                                         urllib.request.HTTPSHandler(context=context))
    enable_users(lambda path, body: json.load(opener.open(url + path, json.dumps(body).encode())))

    def node(cert_file, key_file):
        return lab.node("--etcd", url, "--etcd-ca-file", cert, "--etcd-cert-file", cert_file,
                        "--etcd-key-file", key_file, *user, role="both")

    user = as_user(lab)
    node(named, named_key).wait_for_log("refuses a client certificate that has a common name")
    node(cert, key).wait_state("ok")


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
