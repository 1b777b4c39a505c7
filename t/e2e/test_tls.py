"""TLS for clients: -Z, its options, client certificates, refresh_certs and SIGHUP."""
import os
import shutil
import signal
import socket
import ssl

import pymemcache
import pytest

from harness import PATIENCE_SECONDS, Binary, Lab, Op, Text, wait_for


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A directory of NAME.crt and NAME.key. `ca` has signed all but `outsider`."""
    directory = tmp_path_factory.mktemp("keys")
    with Lab(directory) as lab:
        for name in "ca", "outsider", "server", "renewed", "client":
            signer = [] if name in ("ca", "outsider") else [
                "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
            lab.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-noenc", "-subj", f"/CN={name}", "-addext",
                    "subjectAltName=IP:127.0.0.1", "-keyout", f"{name}.key", "-out", f"{name}.crt",
                    *signer, cwd=directory)
        lab.run("openssl", "pkey", "-in", "server.key", "-outform", "DER", "-out", "server.der",
                cwd=directory)
        lab.run("openssl", "pkey", "-in", "server.key", "-aes128", "-passout", "pass:secret",
                "-out", "locked.key", cwd=directory)
    return directory


def tls_flags(keys, *options):
    return ["-Z", "-o", ",".join([f"ssl_chain_cert={keys}/server.crt", f"ssl_key={keys}/server.key",
                                  *options])]


def context_for(keys, identity=None, version=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(keys / "ca.crt")
    if identity:
        context.load_cert_chain(keys / f"{identity}.crt", keys / f"{identity}.key")
    if version:
        context.minimum_version = context.maximum_version = version
    return context


def connect(port, context, kind=Text, session=None):
    raw = socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS)
    raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return kind(context.wrap_socket(raw, server_hostname="127.0.0.1", session=session))


def is_served(port, context, session=None):
    try:
        with connect(port, context, session=session) as client:
            return client.get("k") is None
    except (ssl.SSLError, ConnectionError):
        return False


def server_name(client):
    return client.socket.getpeercert()["subject"][0][0][1]


@pytest.mark.threaded
@pytest.mark.parametrize("role", [None, "front"])
def test_pymemcache_and_raw_clients(lab, keys, role):
    node, context = lab.node(*tls_flags(keys), role=role), context_for(keys)
    if role == "front":
        lab.node("--join", node.peer_address, role="back")
    with connect(node.port, context) as client:
        wait_for(lambda: client.stats("cluster")["state"] == "ok", "state ok")

    values = {f"key{size}": os.urandom(size) for size in (0, 1, 16384, 70000, 500000, 1000000)}
    library = pymemcache.Client(node.endpoint, tls_context=context, timeout=PATIENCE_SECONDS)
    library.set_many(values)
    assert library.get_many(list(values)) == values
    library.close()
    with connect(node.port, context, Binary) as client:
        assert client.call(Op.GET, "key500000").value == values["key500000"]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_long_pipeline_and_half_close(lab, keys, version):
    node, value = lab.node(*tls_flags(keys)), b"v" * 300
    with connect(node.port, context_for(keys, version=version)) as client:
        client.set("k", value)
        client.send("get k\r\n" * 30000)
        socket.socket.shutdown(client.socket, socket.SHUT_WR)
        assert client.read_until_closed() == b"VALUE k 0 300\r\n%s\r\nEND\r\n" % value * 30000


def test_plain_client_is_served_only_on_a_notls_listener(lab, keys):
    port = lab.port()
    node = lab.node(*tls_flags(keys), "-l", f"notls:127.0.0.1:{port}")
    mistaken, unfinished = node.text(), node.text()
    unfinished.send(b"\x16\x03\x01")
    mistaken.send("set k 0 0 1\r\nv\r\n")
    with Text(("127.0.0.1", port)) as plain:
        wait_for(lambda: plain.stats()["ssl_handshake_errors"] == 1, "the failed handshake")
        assert plain.get("k") is None
    assert is_served(node.port, context_for(keys))


@pytest.mark.parametrize("mode, admitted", [
    (0, [None, "client", "outsider"]), (1, [None, "client"]), (2, ["client"]), (3, ["client"])])
def test_client_certificates(lab, keys, mode, admitted):
    node = lab.node(*tls_flags(keys, f"ssl_ca_cert={keys}/ca.crt", f"ssl_verify_mode={mode}"))
    assert [identity for identity in (None, "client", "outsider")
            if is_served(node.port, context_for(keys, identity))] == admitted


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_session_resumes_but_not_past_a_demand_for_a_certificate(lab, keys, version):
    basic, mutual, context = lab.port(), lab.port(), context_for(keys, version=version)
    lab.node(*tls_flags(keys, f"ssl_ca_cert={keys}/ca.crt", "ssl_session_cache"),
             "-l", f"btls:127.0.0.1:{basic},mtls:127.0.0.1:{mutual}")
    with connect(basic, context) as first:
        assert first.stats()["ssl_new_sessions"] == 1
        session = first.socket.session
        with connect(basic, context, session=session) as second:
            assert second.stats()["ssl_new_sessions"] == 1 and second.socket.session_reused
        assert not is_served(mutual, context, session)
    assert is_served(mutual, context_for(keys, "client", version))


def test_version_ciphers_and_key_format(lab, keys):
    old, cipher = context_for(keys, version=ssl.TLSVersion.TLSv1_2), "ECDHE-ECDSA-CHACHA20-POLY1305"
    strict = lab.node(*tls_flags(keys, "ssl_min_version=3", f"ssl_key={keys}/server.der",
                                 "ssl_keyformat=DER"))
    assert [is_served(strict.port, old), is_served(strict.port, context_for(keys))] == [False, True]
    choosy = lab.node(*tls_flags(keys, f"ssl_ciphers={cipher}", "ssl_wbuf_size=2",
                                 "ssl_kernel_tls"))
    with connect(choosy.port, old) as client:
        client.set("k", bytes(100000))
        assert (client.socket.cipher()[0], client.get("k")) == (cipher, bytes(100000))


def test_refresh_certs_serves_new_connections_and_survives_a_bad_file(lab, keys, tmp_path):
    pem, context = tmp_path / "both.pem", context_for(keys)

    def install(name):
        pem.write_bytes((keys / f"{name}.crt").read_bytes() + (keys / f"{name}.key").read_bytes())

    def name_now():
        with connect(node.port, context) as client:
            return server_name(client)

    install("server")
    node = lab.node("-Z", "-o", f"ssl_chain_cert={pem}")
    with connect(node.port, context) as old:
        shutil.copy(keys / "renewed.crt", pem)
        assert b"private key" in old.call("refresh_certs")
        assert name_now() == "server"
        install("renewed")
        assert old.call("refresh_certs") == b"OK"
        assert (name_now(), server_name(old), old.get("k")) == ("renewed", "server", None)


@pytest.mark.threaded
@pytest.mark.parametrize("role", [None, "both"])
def test_hangup_reloads_certificate_and_authorities_unless_one_is_bad(lab, keys, tmp_path, role):
    def install(**sources):
        for name, source in sources.items():
            shutil.copy(keys / source, tmp_path / name)

    def hang_up(outcome):
        count = node.log().count(outcome)
        node.send_signal(signal.SIGHUP)
        wait_for(lambda: node.log().count(outcome) > count, outcome)

    def name_shown_to(context):
        with connect(node.port, context) as client:
            assert client.call("version").startswith(b"VERSION")
            return server_name(client)

    insider, outsider = context_for(keys, "client"), context_for(keys, "outsider")
    install(cert="server.crt", key="server.key", ca="ca.crt")
    node = lab.node("-Z", "-o", f"ssl_chain_cert={tmp_path}/cert,ssl_key={tmp_path}/key",
                    "-o", f"ssl_ca_cert={tmp_path}/ca,ssl_verify_mode=2,ssl_session_cache",
                    role=role)
    with connect(node.port, insider) as old:
        assert old.get("k") is None
        for files, cause in [({"cert": "renewed.crt"}, "(ssl_key)"),
                             ({"key": "renewed.key", "ca": "server.der"}, "(ssl_ca_cert)")]:
            install(**files)
            hang_up("the old certificates stay in force")
            assert cause in node.log() and name_shown_to(insider) == "server"
        install(ca="outsider.crt")
        hang_up("reloaded the certificates")
        assert name_shown_to(outsider) == "renewed"
        assert not is_served(node.port, insider, old.socket.session)
        assert old.get("k") is None


@pytest.mark.parametrize("option, cause", [
    ("ssl_chain_cert={}/absent", "absent: No such file"),
    ("ssl_chain_cert={}/server.der", "server.der"),
    ("ssl_key={}/client.key", "mismatch"),
    ("ssl_key={}/locked.key", "passphrase"),
    ("ssl_ca_cert={}/absent", "absent: No such file"),
    ("ssl_ciphers=NONSENSE", "NONSENSE"),
    ("ssl_verify_mode=2", "ssl_ca_cert"),
])
def test_unusable_setting_is_named(lab, keys, option, cause):
    assert cause in lab.refusal(*tls_flags(keys, option.format(keys)))
