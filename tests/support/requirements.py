"""Moved to `harness.requirements`."""

from harness.requirements import *  # noqa: F403
