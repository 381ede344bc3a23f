"""Linux hosts with their own MAC address, an address and a gateway, behind real bridges."""

import re
import signal
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import ip_address, ip_interface, ip_network

import pytest

from geminet.daemon.interfaces import SwitchState
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.topology import Prefix
from geminet.switches.edge.frames import gateway_mac
from geminet.switches.lab.transfers import tcp_transfer
from geminet.switches.lab.wired import wired_lab
from geminet.switches.wire.messages import ONF, Kind
from harness.daemon import running_daemon
from harness.examples import write
from harness.openflow import UDP_FLOWS
from harness.waiting import eventually
from tests.switches.plans import ChosenPlan, changed, link, network, node
from tests.switches.rig import require_hosts, running_driver, running_relay

TOPOLOGY = network("ab bc ac", ipv6=True, gateways=True)
PLAN = ChosenPlan(TOPOLOGY)

SEND_FRAMES = """
import socket, sys
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind(("eth0", 0))
for frame in sys.argv[1:]:
    wire.send(bytes.fromhex(frame))
"""
# Every address of the /16 asks for the gateway from a made-up MAC address, and is sent a packet.
FLOOD = """
import os, socket, struct, time
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind(("eth0", 0))
scan = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
scan.setblocking(False)
print()
for number in range(10**6):
    mac, low = b"\\x06" + os.urandom(5), number % 2**16
    claimed = (10 << 24 | 8 << 16 | (10 if number % 7 == 0 else low)).to_bytes(4)
    arp = struct.pack("!HHBBH6s4s6x4B", 1, 0x800, 6, 4, 1, mac, claimed, 10, 8, 0, 1)
    wire.send(b"\\xff" * 6 + mac + b"\\x08\\x06" + arp)
    try:
        scan.sendto(b"", (f"10.9.{low >> 8}.{low & 255}", 9))
    except OSError:
        pass
    if not number % 10:
        time.sleep(0.005)
"""


def ping(host, address, *options, seconds=30):
    """The output of one ping, or None if it got no answer."""
    result = host.attempt("ping", "-n", "-c1", f"-W{seconds}", *options, address)
    return result.stdout if result.returncode == 0 else None


def mac_of(host):
    return re.search(r"link/ether (\S+)", host.ip("link show eth0"))[1]


def received(host, counter):
    """One of the kernel's counters, such as Icmp's InEchos."""
    group, name = counter.split(".")
    lines = host.run("cat", "/proc/net/snmp").splitlines()
    names, values = (line.split() for line in lines if line.startswith(f"{group}:"))
    return int(values[names.index(name)])


def addressed(address, gateway):
    return ip_interface(address), ip_address(gateway)


def with_prefixes(topology, name, *prefixes):
    return changed(topology, **{name: replace(node(topology, name), prefixes=prefixes)})


def prefix(text, port=1, gateway=None, next_hop=None):
    return Prefix(ip_network(text), port, *(one and ip_address(one) for one in (gateway, next_hop)))


def speak_only_13(lab):
    for name in lab.topology.node_ids:
        lab.ovs.configure("set", "bridge", lab.bridge(name), "protocols=OpenFlow13")


@contextmanager
def installed(driver, topology=TOPOLOGY, hosts=None):
    require_hosts()
    with wired_lab(topology, hosts) as lab:
        lab.connect(driver.address)
        driver.install(ChosenPlan(topology))
        yield lab


@pytest.fixture
def lab():
    require_hosts()
    with wired_lab(TOPOLOGY) as lab:
        yield lab


def test_the_very_first_ping_is_answered_as_a_router_would_have_it(driver):
    with installed(driver) as lab:
        a, b, c = lab.hosts.values()
        assert len({mac_of(host) for host in (a, b, c)}) == 3
        for version, headers in (4, 28), (6, 48):
            assert "ttl=62" in ping(a, c.addresses[version])
            assert ping(b, c.addresses[version], "-Mdo", f"-s{1500 - headers}")
        for gateway in "10.0.1.1", "2001:db8:1::1", "10.0.3.1", "2001:db8:3::1":
            assert ping(a, gateway, "-s101"), gateway
        assert not ping(a, "10.0.3.99", seconds=1)
        assert gateway_mac(1, 1).hex(":") in a.ip("neighbour show 10.0.1.1")
        assert " router " in a.ip("neighbour show 2001:db8:1::1")
        assert [(one.hosts, one.notes) for one in driver.statuses().values()] == [(2, ())] * 3


@pytest.mark.parametrize("speaks_first", [True, False], ids=["it speaks", "it only listens"])
def test_a_host_whose_mac_changes_is_followed(driver, speaks_first):
    with installed(driver, hosts="ac") as lab:
        a, c = lab.hosts.values()
        assert ping(a, c.addresses[4]) and ping(a, c.addresses[6])
        c.ip("link set eth0 address 06:00:00:00:00:77")
        source, target = (c, a) if speaks_first else (a, c)
        for version in 4, 6:
            eventually(lambda version=version: ping(source, target.addresses[version], seconds=0.3))
        assert lab.ofctl("dump-flows", "c", "table=2").count("06:00:00:00:00:77") == 2


def test_prefixes_behind_routers_with_and_without_a_gateway_on_their_link(driver):
    topology = with_prefixes(
        TOPOLOGY,
        "c",
        *node(TOPOLOGY, "c").prefixes,
        prefix("0.0.0.0/0", next_hop="10.0.3.2"),
        prefix("2001:db8:99::/48", gateway="fe80::1", next_hop="fe80::2"),
        prefix("198.51.100.0/24", port=9, next_hop="192.0.2.2"),
    )
    with installed(driver, topology, "ac") as lab:
        unheard = "the next hop 10.0.3.2 on port 1 has not answered"
        eventually(lambda: unheard in driver.statuses()["c"].notes)
        settings = addressed("10.0.3.2/24", "10.0.3.1"), addressed("fe80::2/64", "fe80::1")
        router = lab.add_host(("c", 1), *settings)
        router.ip("address add 203.0.113.5/32 dev lo", "address add 2001:db8:99::5/128 dev lo")
        lone = lab.add_host(("c", 9), addressed("192.0.2.2/24", "192.0.2.1"))
        lone.ip("address add 198.51.100.5/32 dev lo")
        eventually(lambda: driver.statuses()["c"].notes == ())
        for source in lab.hosts.values():  # That of c shares the router's port.
            assert ping(source, "203.0.113.5") and ping(source, "2001:db8:99::5")
        assert ping(router, "fe80::1%eth0")
        before = received(router, "Ip.InReceives")
        lab.hosts["a"].attempt("ping", "-c1", "-W0.5", "-t9", "-Ieth0", "224.0.0.251")
        assert received(router, "Ip.InReceives") == before
        assert "n_packets=1," in lab.ofctl(
            "dump-flows", "a", "ip,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00"
        )
        ping(lab.hosts["a"], "198.51.100.5", seconds=0.1)  # It has no router for its reply.
        eventually(lambda: received(lone, "Icmp.InEchos") == 1)


@pytest.mark.parametrize("only_13", [False, True], ids=["OpenFlow 1.5", "OpenFlow 1.3"])
def test_known_hosts_need_no_daemon_and_outlast_it(lab, only_13):
    a, _, c = lab.hosts.values()
    if only_13:
        speak_only_13(lab)

    def start(daemon):
        write(daemon.http, "PUT", "topology", topology_to_document(TOPOLOGY))
        eventually(lambda: daemon.http.get("/v1/status").json()["switches"] == {"in_sync": 3})

    def hosts(daemon):
        return [one["hosts"] for one in daemon.http.get("/v1/switches").json()["switches"]]

    flags = "--openflow", "127.0.0.1:0"
    with running_daemon(*flags) as first, running_relay(first.openflow) as relay:
        lab.connect(relay.address)
        start(first)
        assert ping(a, c.addresses[4]) and ping(a, c.addresses[6])
        eventually(lambda: lab.ofctl("dump-flows", "a", "table=2").count(mac_of(a)) == 2)
        first.stop(signal.SIGKILL)
        for version in 4, 6:
            for host in a, c:
                host.ip("neighbour flush all")
            assert ping(a, c.addresses[version])
            with tcp_transfer(lab, c, a, version) as transfer:
                transfer.wait_for_blocks()

        writes = relay.writes()
        with running_daemon(*flags) as second:  # It has no state, so the switches must tell it.
            relay.lead_to(second.openflow)
            start(second)
            assert (hosts(second), relay.writes()) == ([2, 0, 2], writes)
            assert "geminet_hosts 4.0" in second.http.get("/metrics").text


def test_a_new_leader_takes_over_the_known_hosts_and_learns_more(lab):
    a, b, c = lab.hosts.values()
    with running_driver(generation=1) as old, running_driver(generation=2) as new:
        lab.connect(old.address)
        old.install(PLAN)
        with tcp_transfer(lab, a, c) as transfer:
            transfer.wait_for_blocks()
            relay = new.relay()
            lab.connect(f"{old.address},{relay.address}")
            new.install(PLAN)
            assert ([one.hosts for one in new.statuses().values()], relay.writes()) == (
                [1, 0, 1],
                0,
            )
            transfer.wait_for_blocks()
        assert ping(b, c.addresses[4])
        assert new.statuses()["b"].hosts == 1
        assert not [one for one in old.findings + new.findings if one.silent or one.miswired]


def test_the_daemon_answers_for_a_switch_that_has_no_extensions_and_no_meters(lab, driver):
    def refuses(request):
        copies_a_field = ONF.to_bytes(4) + (3200).to_bytes(2) in request.body
        return copies_a_field or request.kind == Kind.METER_MOD

    speak_only_13(lab)
    lab.connect(driver.relay(refuses=refuses).address)
    driver.install(PLAN)
    a, _, c = lab.hosts.values()
    assert ping(a, c.addresses[4]) and ping(a, c.addresses[6])
    notes = " ".join(driver.statuses()["a"].notes)
    assert all(words in notes for words in ("answer ARP", "neighbour discovery", "no meters"))


def test_a_switch_that_refuses_the_gateway_has_failed(lab, driver):
    arp = bytes.fromhex("80000a020806")
    lab.connect(driver.relay(refuses=lambda request: arp in request.body).address)
    driver.set_plan(PLAN)
    assert "cannot act as a gateway" in driver.until("a", SwitchState.FAILED).error


def test_a_host_can_claim_nothing_that_is_not_its_own(driver):
    with installed(driver) as lab:
        a, b, c = lab.hosts.values()
        mate = lab.add_host(("b", 1), addressed("10.0.2.11/24", "10.0.2.1"))
        assert ping(a, c.addresses[4]) and ping(a, mate.addresses[4])
        own, gateway = mac_of(b).replace(":", ""), gateway_mac(2, 1).hex()

        # It takes the address of a host at another node, and answers ARP for it.
        b.ip("address add 10.0.3.10/32 dev eth0")
        before = received(a, "Icmp.InEchos")
        assert not ping(b, a.addresses[4], "-I10.0.3.10", seconds=1)
        assert received(a, "Icmp.InEchos") == before
        # It says, unasked, that it has the address of a host on its own LAN.
        forged = f"{gateway}{own}0806000108000604 0002{own}0a00020b{gateway}0a000201"
        b.python(SEND_FRAMES, *[forged] * 3)
        assert ping(a, c.addresses[4]) and ping(a, mate.addresses[4])
        neighbours = lab.ofctl("dump-flows", "b", "table=2")
        assert "10.0.3.10" not in neighbours
        assert re.search(f"10.0.2.11 .*{mac_of(mate)}", neighbours)

        # A label that ends here delivers to its LAN, and any other leads across the backbone.
        labels = re.findall(r"mpls_label=(\d+) ", lab.ofctl("dump-flows", "b"))
        stacks = (f"{int(label) << 12 | 0x1FF:08x}" for label in labels)
        b.python(SEND_FRAMES, *(f"{gateway}{own}8847{stack}45{'00' * 45}" for stack in stacks))
        lab.settle()
        dropped = re.search(
            r"n_packets=(\d+).*mpls,in_port=1 actions=drop", lab.ofctl("dump-flows", "b")
        )
        assert int(dropped[1]) == len(labels) > 1


def test_a_flood_and_a_scan_are_metered_and_displace_no_host():
    topology = with_prefixes(TOPOLOGY, "a", prefix("10.8.0.0/16", gateway="10.8.0.1"))
    topology = with_prefixes(topology, "c", prefix("10.9.0.0/16", gateway="10.9.0.1"))
    with running_driver(hosts_per_port=3) as driver, installed(driver, topology, "ac") as lab:
        a, c = lab.hosts.values()
        attacker = lab.add_host(("a", 1), addressed("10.8.0.66/16", "10.8.0.1"))
        assert ping(a, c.addresses[4])

        def metered(name):
            stats = lab.ofctl("meter-stats", name)
            return max(map(int, re.findall(r"^0: packet_count:(\d+)", stats, re.MULTILINE)))

        with (
            attacker.running_python(FLOOD, log=lab.ovs.folder / "flood"),
            tcp_transfer(lab, a, c) as transfer,
        ):
            eventually(lambda: min(metered("a"), metered("c")) > 3000)  # so many were dropped
            transfer.wait_for_blocks()
            newcomer = lab.add_host(("a", 1), addressed("10.8.0.77/16", "10.8.0.1"))
            eventually(lambda: ping(c, newcomer.addresses[4], seconds=1))
            flows = lab.ofctl("dump-flows", "a", "table=2")
        known = re.findall(r"nw_dst=(\S+) .*set_field:(\S+)->eth_dst", flows)
        hosts = a, attacker, newcomer
        assert sorted(known) == [(str(one.addresses[4]), mac_of(one)) for one in hosts]

        one_too_many = lab.add_host(("a", 1), addressed("10.8.0.88/16", "10.8.0.1"))
        assert not ping(one_too_many, c.addresses[4], seconds=1)
        assert "--hosts-per-port" in driver.statuses()["a"].notes[-1]


def share_by_b(lab, version):
    def carried():
        return [lab.counters(link(TOPOLOGY, ends))[0] // 1050 for ends in ("ab", "ac")]

    a, _, c = lab.hosts.values()
    assert ping(a, c.addresses[version])
    before = carried()
    a.python(UDP_FLOWS, c.addresses[version])
    by_b, direct = (now - then for now, then in zip(carried(), before, strict=True))
    assert by_b + direct > 900
    return by_b / (by_b + direct)


def test_udp_between_two_addresses_is_split_once_the_bridges_offer_openflow_15(lab, driver):
    speak_only_13(lab)
    lab.connect(driver.address)
    driver.install(ChosenPlan(TOPOLOGY, ac=0.75, abc=0.25))
    assert not 0.05 < share_by_b(lab, 4) < 0.95
    assert "leaves out UDP ports" in driver.statuses()["a"].notes[0]

    lab.ovs.configure("set", "bridge", lab.bridge("a"), "protocols=OpenFlow13,OpenFlow15")
    eventually(lambda: driver.statuses()["a"].protocol == "OpenFlow 1.5")
    driver.until_in_sync()
    lab.settle()
    assert driver.statuses()["a"].notes == ()
    for version in 4, 6:
        assert share_by_b(lab, version) == pytest.approx(0.25, abs=0.05)
