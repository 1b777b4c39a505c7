"""A node's files, from the outside."""
import ctypes
import os
import struct


def files_in(directory):
    return [path for path in directory.rglob("*") if path.is_file()]


def checksum(covered):
    """As it follows those bytes in a file."""
    xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
    xxh3.restype = ctypes.c_uint64
    return struct.pack("<Q", xxh3(covered, ctypes.c_size_t(len(covered))))


def drop_from_page_cache(directory):
    """Pages that a process has mapped stay."""
    for path in files_in(directory):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def disk_use_bytes(node):
    """Pauses the node, so that the files are all seen at one moment."""
    node.pause()
    try:
        return sum(path.stat().st_blocks * 512 for path in files_in(node.data_dir))
    finally:
        node.resume()
