"""Hosts in network namespaces of their own, on a bridge that leads nowhere else."""
import os

from .process import system_program
from .wait import wait_for

SUBNET = "192.0.2"
IS_ROOT = os.geteuid() == 0


class Namespace:
    """Lasts as long as the process that holds it, which the lab owns."""

    def __init__(self, lab, *unshare):
        self.lab = lab
        self.holder = lab.spawn(*unshare, "--net", "sh", "-c", "echo ready; exec sleep infinity")
        wait_for(lambda: self.holder.assert_alive() or "ready" in self.holder.log(), "a namespace")
        self.enter = ["nsenter", "--target", self.holder.pid, "--net"]
        self.enter += [] if IS_ROOT else ["--user", "--preserve-credentials"]

    def run(self, program, *arguments, script):
        self.lab.run(*self.enter, system_program(program), *arguments, input=script)

    def ip(self, *commands):
        self.run("ip", "-batch", "-", script="\n".join(commands) + "\n")


class Host(Namespace):
    def __init__(self, lab, bridge, number):
        super().__init__(lab, *bridge.enter, "unshare")
        self.address = f"{SUBNET}.{number}"
        bridge.ip(f"link add host{number} type veth peer name eth0 netns {self.holder.pid}",
                  f"link set host{number} master br0 up")
        self.ip(f"address add {self.address}/24 dev eth0", "link set eth0 up", "link set lo up")

    def node_options(self):
        """For Lab.node(). Clients come through a Unix socket, which no partition cuts."""
        as_self = ["unshare", f"--map-user={os.geteuid()}", f"--map-group={os.getegid()}"]
        return {"host": self.address, "unix": True,
                "wrapper": self.enter + ([] if IS_ROOT else as_self)}

    def drop_packets_from(self, hosts):
        """From these and no others."""
        rules = "".join(f"ip saddr {host.address} drop; " for host in hosts)
        self.run("nft", "-f", "-", script="flush ruleset\ntable ip cut { chain input { "
                 f"type filter hook input priority 0; {rules} }}; }}\n")


class Network:
    def __init__(self, lab):
        self.lab = lab
        self.bridge = Namespace(lab, "unshare", *([] if IS_ROOT else ["--map-root-user"]))
        self.bridge.ip("link add br0 type bridge", "link set br0 up")
        self.hosts = {}  # by node

    def add_node(self, cluster, role, *flags, **options):
        host = Host(self.lab, self.bridge, len(self.hosts) + 1)
        self.hosts[cluster.add(role, *flags, **host.node_options(), **options)] = host

    def add_voters(self, cluster, *roles):
        """The first three are the voters."""
        addresses = [f"{SUBNET}.{len(self.hosts) + i + 1}:11311" for i in range(len(roles))]
        for role, address in zip(roles, addresses):
            self.add_node(cluster, role, "--voters", ",".join(addresses[:3]), peer_address=address)

    def deafen(self, node, *others):
        """`node` stops hearing those others, which still hear it."""
        self.hosts[node].drop_packets_from(self.hosts[other] for other in others)

    def isolate(self, node):
        others = [other for other in self.hosts if other is not node]
        self.deafen(node, *others)
        for other in others:
            self.deafen(other, node)

    def heal(self):
        for node in self.hosts:
            self.deafen(node)
