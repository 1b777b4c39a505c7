"""Ports that stay free while their server is down."""
import contextlib
import random
import socket

# Below the kernel's ephemeral range, so that no outgoing connection takes one.
PORTS = range(12000, 32000)
ATTEMPTS = 1000


def claim_port(port, claim):
    claim.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0fawnd-test-port-{port}")
    for kind in socket.SOCK_STREAM, socket.SOCK_DGRAM:
        with socket.socket(socket.AF_INET, kind) as probe:
            probe.bind(("127.0.0.1", port))


def reserve_ports(count):
    """Returns (first port, claim). No run of the harness takes them until claim.close()."""
    for first in random.SystemRandom().sample(PORTS, ATTEMPTS):
        with contextlib.suppress(OSError), contextlib.ExitStack() as claim:
            for port in range(first, first + count):
                claim_port(port, claim)
            return first, claim.pop_all()
    raise RuntimeError(f"no free port in {ATTEMPTS} attempts")
