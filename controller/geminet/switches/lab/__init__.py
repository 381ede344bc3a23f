"""Networks of real Open vSwitch bridges, for the demo and for tests.

`network.running_lab` needs no root, and is fed packets. `wired.wired_lab` has Linux hosts.
"""
