"""The scripts in contrib/, and the check on includes."""
import pytest

from harness import Text, fawnd_path, wait_equal
from harness.lab import LOOPBACK, PATIENT, ROOT


@pytest.fixture
def script(lab):
    def run(name, *arguments, **options):
        return lab.run(ROOT / name, *arguments, env={"FAWND": str(fawnd_path())}, **options)
    return run


def test_run_serves_with_the_flags_given_and_keeps_its_data(lab, tmp_path):
    port = lab.port()
    command = [ROOT / "contrib/run", "-p", port, "--data-dir", tmp_path / "my data", "-c", 321,
               *PATIENT]
    server = lab.server("run", command, port, env={"FAWND": str(fawnd_path())})
    assert server.stats("settings")["maxconns"] == 321
    server.text().set("key", "value")
    server.kill()
    assert server.start().text().get("key") == b"value"
    server.stop()


@pytest.mark.parametrize("arguments, backs", [([], 3), ([2, "--etcd"], 2), ([1], 1)],
                         ids=["voters", "etcd", "file"])
def test_cluster_starts_stops_and_resumes(lab, script, tmp_path, arguments, backs):
    port, where = lab.port(4 * backs + 4), ["--dir", tmp_path / "my cluster"]
    start = ["contrib/cluster", "start", *arguments, "--port", port, *where, "--", "-t", 1,
             *PATIENT]
    try:
        assert f"{LOOPBACK}:{port}" in script(*start).stdout
        with Text((LOOPBACK, port)) as client:
            wait_equal(lambda: client.stats("cluster")["nodes_up"], backs)
            assert client.stats()["threads"] == 1
            assert (client.stats("settings")["voters"] != "NULL") == (not arguments)
            client.set("key", "value")
        script("contrib/cluster", "stop", *where)
        with pytest.raises(ConnectionRefusedError):
            Text((LOOPBACK, port))
        script(*start)
        with Text((LOOPBACK, port)) as client:
            assert client.get("key") == b"value"
    finally:
        script("contrib/cluster", "stop", *where)


def test_cluster_that_cannot_start_says_why_and_leaves_nothing(lab, script, tmp_path):
    result = script("contrib/cluster", "start", "--port", lab.port(16), "--dir", tmp_path, "--",
                    "--no-such-flag", check=False)
    assert result.returncode == 1 and "--no-such-flag" in result.stderr
    assert not list(tmp_path.glob("*.pid"))


@pytest.mark.parametrize("name, line, complaint", [
    ("store/a.c", '#include "base/list.h"', ""),
    ("store/a.c", '#include "node/node.h"', "which is above it"),
    ("store/a.h", "#  include <server/config.h>", "which is above it"),
    ("store/a.c", '#include "base/../chain/node.h"', "does not start with its layer"),
    ("other/a.c", "int x;", "is in no layer"),
    ("store/a.c", "struct a {\n};\nstruct a {\n};", "is also defined"),
])
def test_includes_must_point_down_the_layers(script, tmp_path, name, line, complaint):
    (tmp_path / name).parent.mkdir()
    (tmp_path / name).write_text(f"#include <stdio.h>\n{line}\n")
    result = script("t/lint/layers", tmp_path, check=False)
    assert (result.returncode != 0) == bool(complaint) and complaint in result.stdout
