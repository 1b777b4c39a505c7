"""What fawnd drain says before it starts."""
from harness import wait_for


def test_a_dry_run_warns_when_the_rest_lack_room(lab):
    cluster = lab.cluster("--replicas", 1, backs=1, durable=False)
    large, small = cluster.backs[0], cluster.add("back", "-m", 4)
    cluster.wait_ok().text().set_many({number: "v" * 50000 for number in range(120)})

    def preview(node):
        """It is refused while a busy node is taken for dead."""
        result = lab.fawnd("drain", node.peer_address, "--dry-run", check=False)
        return result.returncode == 0 and result.stdout + result.stderr

    wait_for(lambda: "may not fit" in (preview(large) or ""), "a warning")
    said = wait_for(lambda: preview(small), "a preview")
    assert "That leaves 1 data node, with room for 64 MB" in said and "may not fit" not in said
    assert "draining" not in cluster.front.log()
