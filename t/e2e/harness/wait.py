"""Waiting on conditions."""
import time

# Only a failing test waits this long, so it suits a sanitized build on a busy machine.
PATIENCE_SECONDS = 60
POLL_SECONDS = 0.02


def wait_for(condition, what, seconds=PATIENCE_SECONDS, poll_seconds=POLL_SECONDS):
    """Returns the first true result of condition(). `what` is a string, or makes one."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what() if callable(what) else what}")
        time.sleep(poll_seconds)
    return result


def wait_equal(observe, expected):
    """For a figure that settles after the reply, or that a stalled node unsettles for a moment."""
    seen = None

    def is_equal():
        nonlocal seen
        return (seen := observe()) == expected

    wait_for(is_equal, lambda: f"{expected!r}, and last saw {seen!r}")
