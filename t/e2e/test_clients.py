"""Real clients, tools and proxies, as Debian ships them."""
import subprocess
import sys

import pytest

from harness.clients import PROGRAMS, run_client_libraries


@pytest.fixture(scope="session")
def libmemcached_test(tmp_path_factory):
    program = tmp_path_factory.mktemp("programs") / "libmemcached_test"
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "check", "libmemcached"])
    subprocess.run(["cc", "-o", program, PROGRAMS / "libmemcached_test.c", *flags.split()],
                   check=True)
    return program


def test_memccapable_passes_all_54(server, lab):
    report = lab.run("memccapable", "-h", server.host, "-p", server.port, "-t", 60).stdout
    assert report.count("[pass]") == 54, report


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_libmemcached(server, lab, libmemcached_test, protocol):
    assert "100%: Checks: 8," in lab.run(libmemcached_test, server.port, protocol).stdout


def test_clients_read_their_typed_values_after_kill_9_of_everything(deploy, lab):
    server = deploy()
    run_client_libraries(lab.run, server.address, "store")
    server.crash()
    run_client_libraries(lab.run, server.address, "check")


@pytest.mark.parametrize("protocol", [[], ["--binary"]], ids=["text", "binary"])
def test_libmemcached_tools(server, lab, key, tmp_path, protocol):
    def tool(name, *arguments, **options):
        return lab.run(name, f"--servers={server.address}", *protocol, *arguments, **options)

    (tmp_path / key).write_text("contents")
    tool("memccp", "--basename", tmp_path / key)
    assert tool("memccat", key).stdout.strip() == "contents"
    tool("memcexist", key)
    tool("memctouch", "--expire=1000", key)
    assert f"pid: {server.front.pid}\n" in tool("memcstat").stdout
    tool("memcrm", key)
    assert tool("memcexist", key, check=False).returncode == 1
    tool("memccp", "--basename", tmp_path / key)
    tool("memcflush")
    assert tool("memccat", key, check=False).returncode == 1


def test_memcping_memcslap_and_memcdump(server, lab):
    servers = f"--servers={server.address}"
    lab.run("memcping", servers)
    lab.run("memcslap", servers, "--flush", "--test=set", "--concurrency=2", "--execute-number=100")
    keys = lab.run("memcdump", servers).stdout.split()
    assert len(server.text().get_many(keys)) == len(keys) > 0


def count_in_one_php_session(lab, fronts, session, binary):
    rounds = 20
    workers = [lab.spawn("php", PROGRAMS / "session_counter.php", front.address, binary, session,
                         rounds) for front in fronts for _ in range(2)]
    assert [worker.wait_exit() for worker in workers] == [0] * len(workers)
    assert max(int(worker.log()) for worker in workers) == rounds * len(workers)


def test_php_sessions_lock_on_one_server(server, lab, key):
    for binary in 0, 1:
        count_in_one_php_session(lab, [server, server], f"{key}{binary}", binary)


def test_php_sessions_lock_through_two_fronts(lab, key):
    cluster = lab.cluster(fronts=2)
    for binary in 0, 1:
        count_in_one_php_session(lab, cluster.fronts, f"{key}{binary}", binary)


@pytest.mark.parametrize("backend", ["PyMemcacheCache", "PyLibMCCache"])
def test_django_cache(server, lab, key, backend):
    program = PROGRAMS / "django_cache.py"
    assert lab.run(sys.executable, program, backend, server.address, key).stdout == "ok\n"


def test_twemproxy_in_front(server, lab, key):
    client = lab.twemproxy(server).text()
    values = {f"{key}:{number}": b"x" * number for number in range(300)}
    client.set_many(values)
    assert client.get_many([f"{key}:absent", *values]) == values
    client.set(key, 41)
    assert client.call("incr", key, 1) == b"42"
    assert client.store("cas", key, "new", cas=client.gets(key).cas) == b"STORED"
    assert server.text().get(key) == b"new"
    assert client.call("delete", key) == b"DELETED"
