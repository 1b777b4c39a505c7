"""A wall clock that a test can step, for the processes that are given its environment."""
import glob
import os
import time


class WallClock:
    def __init__(self, path):
        (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        self.path = path
        self.offset = 0
        self.step(0)
        self.env = {"LD_PRELOAD": library, "FAKETIME_TIMESTAMP_FILE": str(path),
                    "FAKETIME_NO_CACHE": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1",
                    "NO_FAKE_STAT": "1",
                    "ASAN_OPTIONS": os.getenv("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"}

    def step(self, seconds):
        self.offset += seconds
        draft = self.path.with_suffix(".new")
        draft.write_text(f"{self.offset:+d}\n")
        draft.replace(self.path)

    def now(self):
        return int(time.time()) + self.offset
