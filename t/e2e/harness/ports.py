"""Ports that stay free while their server is down."""
import random
import socket

# Below the kernel's ephemeral range, so that no outgoing connection takes one.
PORTS = range(12000, 32000)
ATTEMPTS = 1000


def reserve_port():
    """Returns (port, claim). No other run of the harness takes the port until claim.close()."""
    for port in random.SystemRandom().sample(PORTS, ATTEMPTS):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0fawnd-test-port-{port}")
            for kind in socket.SOCK_STREAM, socket.SOCK_DGRAM:
                with socket.socket(socket.AF_INET, kind) as probe:
                    probe.bind(("127.0.0.1", port))
            return port, claim
        except OSError:
            claim.close()
    raise RuntimeError(f"no free port in {ATTEMPTS} attempts")
