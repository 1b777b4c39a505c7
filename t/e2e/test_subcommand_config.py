"""--config gives a subcommand what its command line leaves out."""
import json

import pytest


def write_config(lab, **options):
    path = lab.path("config")
    path.write_text("".join(f"--{name.replace('_', '-')} {value}\n"
                            for name, value in options.items()))
    return path


def test_cluster_is_asked_at_the_files_peer_address_with_its_secret(lab, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("sixteen bytes or more")
    secret.chmod(0o600)
    cluster = lab.cluster("--cluster-secret-file", secret, both=3, durable=False)
    asked, drained, dead = cluster.nodes
    config = "--config", write_config(lab, peer_listen=asked.peer_address,
                                      cluster_secret_file=secret)

    assert len(json.loads(lab.fawnd("status", "--json", *config).stdout)["nodes"]) == 3
    lab.fawnd("status", asked.peer_address, "--cluster-secret-file=~/secret",
              env={"HOME": str(tmp_path)})
    dead.kill()
    assert lab.fawnd("status", dead.peer_address, "--check", *config, check=False).returncode == 3
    lab.fawnd("forget", dead.peer_address, *config)
    lab.fawnd("drain", drained.peer_address, *config)
    drained.wait_clean_exit()


def test_lone_node_is_dumped_loaded_and_checked_by_its_file(lab, tmp_path):
    users, dump = tmp_path / "users", tmp_path / "dump"
    users.write_text("alice:wonderland\n")
    source, target = lab.lone().front, lab.node("-Y", users)
    source.text().set("key", "value")
    config = "--config", write_config(lab, listen=target.host, port=target.port, auth_file=users,
                                      data_dir=target.data_dir)

    lab.fawnd("dump", source.address, dump, *config)
    lab.fawnd("load", dump, *config)
    assert "dumped 1 item" in lab.fawnd("dump", tmp_path / "again", *config).stderr
    target.stop()
    lab.fawnd("check", *config)


@pytest.mark.parametrize("subcommand, options, complaint", [
    ("status", {"port": 11211}, "a --config that has peer-listen"),
    ("check", {"port": 11211}, "it has no data-dir"),
    ("status", {"prot": 11211}, ":1: "),
])
def test_file_that_does_not_help_says_why(lab, subcommand, options, complaint):
    result = lab.fawnd(subcommand, "--config", write_config(lab, **options), check=False)
    assert result.returncode == 64 and complaint in result.stderr
