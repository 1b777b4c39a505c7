"""For tests whose ports are fixed."""
from .network import Host, Network


class IsolatedMachine:
    """A network namespace, whose loopback addresses nothing else uses."""

    def __init__(self, lab):
        self.lab = lab
        self.wrapper = Host(lab, Network(lab).bridge, 1).node_options()["wrapper"]

    def run(self, *command, **options):
        return self.lab.run(*self.wrapper, *command, **options)

    def spawn(self, *command, **options):
        return self.lab.spawn(*self.wrapper, *command, **options)
