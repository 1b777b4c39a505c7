"""A wall clock that a test can step, for the processes that are given its environment."""
import os
import subprocess
import time

from .clients import PROGRAMS


class WallClock:
    def __init__(self, path):
        library = path.with_suffix(".so")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, PROGRAMS / "wall_clock.c"],
                       check=True)
        self.path = path
        self.offset = 0
        self.step(0)
        self.env = {"LD_PRELOAD": str(library), "WALL_CLOCK_OFFSET": str(path),
                    "ASAN_OPTIONS": os.getenv("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"}

    def step(self, seconds):
        self.offset += seconds
        draft = self.path.with_suffix(".new")
        draft.write_text(f"{self.offset}\n")
        draft.replace(self.path)

    def now(self):
        return int(time.time()) + self.offset
