"""--voters: a cluster that runs its own etcd."""


def manager_of(lab, cluster):
    address = lab.status(cluster.running_nodes()[0])["manager"]
    return next(node for node in cluster.nodes if node.peer_address == address)


def test_three_voters_survive_the_death_of_the_manager(lab):
    cluster = lab.cluster(both=3, voters=3)
    cluster.text().set("key", "before")
    manager = manager_of(lab, cluster)
    manager.kill()
    client = cluster.running_nodes()[0].text()
    assert client.get("key") == b"before"
    client.set("key", "after")
    assert cluster.start().text().get("key") == b"after"
