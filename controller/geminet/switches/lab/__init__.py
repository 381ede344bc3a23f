"""Networks of real Open vSwitch bridges, for the demo and for tests.

`network.running_lab` needs no root, and is fed packets. `wired.wired_lab` has Linux hosts,
and needs root, iproute2 and ethtool. Both need Open vSwitch installed.

    topology = addressing.with_lab_addresses(topology)  # dpids, ports and prefixes
    with network.running_lab(topology) as lab:
        lab.connect("127.0.0.1:6653")  # a daemon that has this topology; wait for `in_sync`
        flows = packets.random_flows(topology.nodes[0], topology.nodes[1], 1000, rng)
        arrivals = lab.send(flows)  # where each came out, or None

For `wired_lab`, address the topology with `gateways=True`, and run programs with
`lab.hosts[node].run`. In both, `set_link` takes a cable's ports down, `set_silent` makes it lose
everything with its ports up, and `swap` and `mend` replug cables.
"""
