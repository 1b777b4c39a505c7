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
