"""Moved to `harness.daemon`."""

from harness.daemon import *  # noqa: F403
