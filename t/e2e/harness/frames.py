"""Links of the peer protocol, frame by frame: recorded between nodes, and played back to one."""
import collections
import contextlib
import enum
import json
import socket
import struct
import threading

from .files import checksum
from .lab import LOOPBACK
from .text import Connection

HEADER = struct.Struct("<I4sB")
HELLO, WELCOME = 1, 2
PURPOSE_AT = 2  # in the body of either

Purpose = enum.IntEnum("Purpose", "MEMBERSHIP HEARTBEAT CHAIN REQUESTS", start=0)
Frame = collections.namedtuple("Frame", "sender type body")  # from the "dialer" or the "acceptor"


class Link(Connection):
    def read_frame(self):
        """Returns its type and body."""
        size, digest, kind = HEADER.unpack(self.read(HEADER.size))
        body = self.read(size)
        assert digest == checksum(bytes([kind]) + body)[:4]
        return kind, body

    def wait_frame(self, wanted):
        """The body of the next frame of that type."""
        while (frame := self.read_frame())[0] != wanted:
            continue
        return frame[1]

    def send_frame(self, kind, body):
        self.send(HEADER.pack(len(body), checksum(bytes([kind]) + body)[:4], kind) + body)


class PeerPort(contextlib.AbstractContextManager):
    """Calls serve(link) in a thread for each link that is dialed to `address`."""

    def __init__(self, lab, serve):
        self.listener = socket.create_server((LOOPBACK, lab.port()))
        self.address = "%s:%d" % self.listener.getsockname()
        self.serve = serve
        threading.Thread(target=self.accept_all, daemon=True).start()

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept_all(self):
        with contextlib.suppress(OSError):
            while True:
                link = Link(self.listener.accept()[0])
                threading.Thread(target=self.serve_one, args=[link], daemon=True).start()

    def serve_one(self, link):
        with contextlib.suppress(OSError), link:
            self.serve(link)


def dial(address):
    host, _, port = address.rpartition(":")
    return Link((host, int(port)))


class Recording:
    """Every link that was dialed to one node, each a list of Frames.

    `addresses` has, by name, those that the frames mention. All have the same length."""

    def __init__(self, addresses, links):
        self.addresses = addresses
        self.links = links

    @classmethod
    def load(cls, path):
        def parse(sender, kind, body=""):
            return Frame(sender, int(kind), bytes.fromhex(body))

        saved = json.loads(path.read_text())
        return cls(saved["addresses"],
                   [[parse(*line.split()) for line in link] for link in saved["links"]])

    def save(self, path):
        links = [[f"{each.sender} {each.type} {each.body.hex()}" for each in link]
                 for link in self.links]
        path.write_text(json.dumps({"addresses": self.addresses, "links": links}, indent=0) + "\n")

    def replace(self, old, new):
        assert len(old) == len(new)
        self.links = [[each._replace(body=each.body.replace(old, new)) for each in link]
                      for link in self.links]

    def readdress(self, **addresses):
        """The recorded ports may be anybody's by now, so every one must be replaced."""
        assert addresses.keys() == self.addresses.keys()
        for number, old in enumerate(self.addresses.values()):
            self.replace(old.encode(), b"address #%6d" % number)
        for number, name in enumerate(self.addresses):
            self.replace(b"address #%6d" % number, addresses[name].encode())
        self.addresses = {name: addresses[name] for name in self.addresses}
        return self

    def links_for(self, purpose):
        return [link for link in self.links if link[0].body[PURPOSE_AT] == purpose]

    def bodies(self, purpose, sender, kind):
        return [each.body for link in self.links_for(purpose) for each in link
                if (each.sender, each.type) == (sender, kind)]
