"""Moved to `harness.etcd`."""

from harness.etcd import *  # noqa: F403
