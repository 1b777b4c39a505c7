"""Runs fawnd, memcached and etcd on loopback, and talks to them byte by byte."""
from .binary import Binary, Op, Response, Status, packet
from .lab import Lab, fawnd_path
from .servers import Cluster, Etcd, Node, Server
from .text import OUT_OF_MEMORY, Connection, Item, ServerError, Text, to_bytes
from .wait import PATIENCE_SECONDS, wait_equal, wait_for

__all__ = [
    "Binary", "Cluster", "Connection", "Etcd", "Item", "Lab", "Node", "OUT_OF_MEMORY", "Op",
    "PATIENCE_SECONDS", "Response", "Server", "ServerError", "Status", "Text", "fawnd_path",
    "packet", "to_bytes", "wait_equal", "wait_for",
]
