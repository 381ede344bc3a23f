"""Waiting for another process. The limit only keeps a broken test from hanging."""

import time

PATIENCE_SECONDS = 120


def eventually(read, holds=bool, *, describe=None):
    """Call `read` until `holds` accepts its value, and return that."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds(value := read()):
        assert time.monotonic() < deadline, describe() if describe else value
        time.sleep(0.02)
    return value
