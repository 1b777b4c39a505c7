"""Real file systems that can fill up, fail and lose their cache. They need root.

They are mounted in a namespace of their own, which ends with the lab and takes its mounts and
loop devices with it.
"""
import errno
import fcntl
import os
import pathlib
import struct

from .process import system_program
from .wait import wait_for

FS_IOC_SHUTDOWN = 0x8004587D
SHUTDOWN_WITHOUT_FLUSH = 2
FILLER = "filler"


class Mounts:
    """A mount namespace."""

    def __init__(self, lab):
        self.lab = lab
        self.count = 0
        self.request_limits = []
        self.holder = lab.spawn("unshare", "--mount", "sh", "-c", "echo ready; exec sleep infinity")
        wait_for(lambda: "ready" in self.holder.log(),
                 lambda: self.holder.describe("to make a mount namespace, which takes root"))
        self.enter = ["nsenter", "--target", self.holder.pid, "--mount"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for path, kilobytes in self.request_limits:
            path.write_text(kilobytes)

    def run(self, *command):
        return self.lab.run(*self.enter, *command)

    def new_path(self):
        self.count += 1
        (path := self.lab.directory / f"mount-{self.count}").mkdir()
        return path

    def tmpfs(self, megabytes, *options):
        options = ",".join([f"size={megabytes}m", *options])
        return FileSystem(self, "-t", "tmpfs", "-o", options, "tmpfs").mount()

    def ext4(self, megabytes, on=None):
        """With `on`, a smaller FileSystem, the device is thin: writes fail once that is full. Its
        start, which has the journal and the inodes, is never thin."""
        image = (on.path if on else self.lab.directory) / f"image-{self.count}"
        self.run("truncate", "--size", f"{megabytes}m", image)
        self.run(system_program("mkfs.ext4"), "-q", "-b", 4096, "-N", 2048, "-m", 0,
                 "-J", "size=4,location=2m", "-E", "nodiscard,lazy_itable_init=0", image)
        self.run("fallocate", "--length", "8m", image)
        disk = FileSystem(self, "-o", "loop", image).mount()
        if on:
            self.limit_requests_to_a_page(disk)
        return disk

    def limit_requests_to_a_page(self, disk):
        """A loop device reports success for a request of which only the first pages fitted."""
        device = pathlib.Path(self.run("findmnt", "-no", "SOURCE", disk.path).stdout.strip())
        path = pathlib.Path(f"/sys/block/{device.name}/queue/max_sectors_kb")
        self.request_limits.append((path, path.read_text()))
        path.write_text("4")


class FileSystem:
    def __init__(self, mounts, *source):
        self.mounts = mounts
        self.source = source
        self.path = mounts.new_path()
        self.data_dir = self.path / "data"

    def outside(self, path=None):
        """How this process reaches a path in the namespace."""
        return pathlib.Path(f"/proc/{self.mounts.holder.pid}/root{path or self.path}")

    def mount(self):
        self.mounts.run("mount", *self.source, self.path)
        return self

    def remount(self):
        """Leaves only what is on the device."""
        self.mounts.run("umount", self.path)
        return self.mount()

    def shut_down(self):
        """As a lost device does: what has not been synced never will be."""
        descriptor = os.open(self.outside(), os.O_RDONLY)
        try:
            fcntl.ioctl(descriptor, FS_IOC_SHUTDOWN, struct.pack("I", SHUTDOWN_WITHOUT_FLUSH))
        finally:
            os.close(descriptor)

    def fill(self):
        """Another file takes all the room that is left."""
        with (self.outside() / FILLER).open("ab", buffering=0) as filler:
            for size in 64 << 20, 1 << 20, 4096:
                try:
                    while True:
                        os.posix_fallocate(filler.fileno(), filler.seek(0, os.SEEK_END), size)
                except OSError as error:
                    assert error.errno == errno.ENOSPC

    def free(self):
        (self.outside() / FILLER).unlink()

    def holding(self):
        """The options of Lab.node() and Cluster.add(), to go with `--data-dir self.data_dir`."""
        return {"durable": False, "wrapper": self.mounts.enter}

    def node(self, *flags, **options):
        """A node whose data directory is here."""
        return self.mounts.lab.node("--data-dir", self.data_dir, *flags, **self.holding(),
                                    **options)

    def join(self, cluster, *flags):
        """Adds a back-end whose data directory is here."""
        return cluster.add("back", "--data-dir", self.data_dir, *flags, **self.holding())
