"""The released import path of the planner."""

from geminet.daemon.loop.planner import Planner

__all__ = ["Planner"]
