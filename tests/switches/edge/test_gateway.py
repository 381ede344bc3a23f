"""A gateway given frames and the time. os-ken's packet library writes and reads the frames."""

from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet import arp, ethernet, icmp, icmpv6, ipv4, ipv6, packet

from geminet.network.topology import Prefix
from geminet.switches.edge import entries
from geminet.switches.edge.frames import gateway_mac
from geminet.switches.edge.gateway import TICK_SECONDS, Gateway
from geminet.switches.tables.entries import PacketIn
from geminet.switches.tables.pipeline import NEIGHBOUR_TABLE, PUNT_TABLE

OURS, EVERYONE = gateway_mac(1, 1).hex(":"), "ff:ff:ff:ff:ff:ff"
OWNER, OTHER = "06:00:00:00:00:01", "06:00:00:00:00:02"
PREFIXES = [
    Prefix(ip_network("10.1.0.0/16"), 1, ip_address("10.1.0.1")),
    Prefix(ip_network("10.1.7.0/24"), 2, ip_address("10.1.7.1")),
    Prefix(ip_network("2001:db8::/64"), 1, ip_address("2001:db8::1")),
]


def serialised(*layers):
    made = packet.Packet()
    for layer in layers:
        made.add_protocol(layer)
    made.serialize()
    return bytes(made.data)


def arp_frame(address, mac, *, answer):
    head = ethernet.ethernet(OURS if answer else EVERYONE, mac, 0x806)
    return serialised(head, arp.arp_ip(1 + answer, mac, address, OURS, "10.1.0.1"))


def ping_frame(destination):
    echo = icmp.icmp(data=icmp.echo(7, 9, b"odd"))
    head = ethernet.ethernet(OURS, OTHER)
    return serialised(head, ipv4.ipv4(proto=1, src="10.2.0.5", dst=destination), echo)


def solicitation(source, hop_limit=255):
    options = None if source == "::" else icmpv6.nd_option_sla(hw_src=OWNER)
    return serialised(
        ethernet.ethernet("33:33:ff:00:00:01", OWNER, 0x86DD),
        ipv6.ipv6(nxt=58, hop_limit=hop_limit, src=source, dst="ff02::1:ff00:1"),
        icmpv6.icmpv6(135, data=icmpv6.nd_neighbor(dst="2001:db8::1", option=options)),
    )


class Lan:
    """Port 1. `hosts` are those that answer the gateway's questions."""

    def __init__(self, limit=100):
        self.now, self.hosts, self.flows, self.asked = 0.0, {}, {}, []
        self.gateway = Gateway(1, limit, self.flows.update)
        self.gateway.configure(PREFIXES)

    def known(self):
        found = (entries.neighbour_of(key, flow) for key, flow in self.flows.items() if flow)
        return {str(one[1].network_address): one[2].hex(":") for one in found if one}

    def say(self, frame, table=PUNT_TABLE):
        """Returns all that the gateway sent, up to the end of the conversation."""
        return self._deliver(self.gateway.receive(PacketIn(table, 1, frame), self.now))

    def join(self, address, mac):
        self.hosts[address] = mac
        self.say(arp_frame(address, mac, answer=False))

    def wait(self, seconds, each_tick=lambda: None):
        for _ in range(round(seconds / TICK_SECONDS)):
            self.now += TICK_SECONDS
            each_tick()
            self._deliver(self.gateway.tick(self.now))

    def _deliver(self, sent):
        frames = [packet.Packet(one.frame) for one in sent]
        for frame in list(frames):
            if (asking := frame.get_protocol(arp.arp)) and asking.opcode == arp.ARP_REQUEST:
                self.asked.append(asking.dst_ip)
                mac = self.hosts.get(asking.dst_ip)
                if mac and frame[0].dst in (mac, EVERYONE):
                    frames += self.say(arp_frame(asking.dst_ip, mac, answer=True))
        return frames


def test_a_packet_waits_for_its_host_and_is_then_delivered():
    lan = Lan()
    lan.hosts["10.1.0.5"] = OWNER
    _, delivered = lan.say(ping_frame("10.1.0.5"), NEIGHBOUR_TABLE)
    assert (delivered[0].src, delivered[0].dst, delivered[1].dst) == (OURS, OWNER, "10.1.0.5")
    assert lan.known() == lan.hosts


@pytest.mark.parametrize("address", ["10.2.0.5", "10.1.7.5", "10.1.0.1", "10.1.255.255", "0.0.0.0"])
def test_an_address_that_does_not_belong_on_the_port_is_never_learned(address):
    lan = Lan()
    lan.join(address, OWNER)
    lan.say(arp_frame(address, OWNER, answer=True))
    assert (lan.known(), lan.asked) == ({}, [])


def test_an_address_passes_to_another_host_only_once_its_owner_has_let_go():
    lan = Lan()
    lan.join("10.1.0.5", OWNER)
    lan.wait(30, lambda: lan.say(arp_frame("10.1.0.5", OTHER, answer=True)))
    assert lan.known() == {"10.1.0.5": OWNER}
    lan.join("10.1.0.5", OTHER)
    lan.wait(0.5)
    assert lan.known() == {"10.1.0.5": OTHER}


def test_a_host_is_forgotten_for_silence_but_not_in_a_flood_or_a_pause():
    def flood():
        for number in range(25):  # as many as the meter lets through; real answers are lost
            lan.say(arp_frame(f"10.1.9.{number}", OTHER, answer=True))

    lan = Lan(limit=1)
    lan.join("10.1.0.5", OWNER)
    lan.hosts.clear()
    lan.wait(60, flood)
    lan.now += 3600
    lan.wait(10)
    assert lan.known() == {"10.1.0.5": OWNER}
    lan.wait(20)
    assert lan.known() == {}


def test_made_up_requests_make_no_entry_and_keep_no_host_out():
    lan = Lan(limit=2)
    for number in range(1000):
        lan.say(arp_frame(f"10.1.{20 + number // 250}.{number % 250}", OTHER, answer=False))
        lan.wait(0 if number % 25 else TICK_SECONDS)
    lan.join("10.1.0.5", OWNER)
    assert lan.known() == {"10.1.0.5": OWNER}
    assert len(lan.asked) <= 1001


def test_neighbours_that_no_longer_belong_go_with_their_prefix():
    lan = Lan()
    lan.join("10.1.0.5", OWNER)
    lan.join("10.1.7.5", OTHER)
    lan.gateway.configure(PREFIXES[:1])
    assert lan.known() == {"10.1.0.5": OWNER}
    lan.gateway.configure(PREFIXES[1:2])
    assert (lan.known(), lan.gateway.hosts) == ({}, 0)


def test_its_replies_are_those_that_os_ken_would_write():
    def sent(frame, table=PUNT_TABLE):
        return [one.frame for one in Lan().gateway.receive(PacketIn(table, 1, frame), 0)]

    def advertisement(mac, address, flags):
        option = icmpv6.nd_option_tla(hw_src=OURS)
        return serialised(
            ethernet.ethernet(mac, OURS, 0x86DD),
            ipv6.ipv6(nxt=58, hop_limit=255, src="2001:db8::1", dst=address),
            icmpv6.icmpv6(136, data=icmpv6.nd_neighbor(flags, "2001:db8::1", option)),
        )

    assert sent(solicitation("2001:db8::5"))[0] == advertisement(OWNER, "2001:db8::5", 0b111)
    assert sent(solicitation("::")) == [advertisement("33:33:00:00:00:01", "ff02::1", 0b101)]
    assert sent(solicitation("2001:db8::5", hop_limit=254)) == []
    reply = serialised(
        ethernet.ethernet(OTHER, OURS),
        ipv4.ipv4(proto=1, ttl=64, src="10.1.0.1", dst="10.2.0.5"),
        icmp.icmp(0, data=icmp.echo(7, 9, b"odd")),
    )
    (ours,) = sent(ping_frame("10.1.0.1"), NEIGHBOUR_TABLE)
    assert ours.ljust(60, b"\0") == reply


@given(st.data(), st.sampled_from([PUNT_TABLE, NEIGHBOUR_TABLE]))
def test_no_damaged_frame_raises_or_makes_an_entry(data, table):
    whole = (
        arp_frame("10.1.0.5", OWNER, answer=True),
        ping_frame("10.1.0.1"),
        solicitation("fe80::5"),
    )
    frame = bytearray(data.draw(st.sampled_from(whole)))
    for place in data.draw(st.lists(st.integers(0, len(frame) - 1), max_size=4)):
        frame[place] = data.draw(st.integers(0, 255))
    lan = Lan()
    for length in range(len(frame) + 1):
        lan.gateway.receive(PacketIn(table, 1, bytes(frame[:length])), length * 10.0)
        lan.gateway.tick(length * 10.0 + 5)
    assert lan.known() == {}


def test_the_daemons_own_limit_holds_for_one_tick_even_while_it_asks_nobody():
    lan, ping = Lan(), PacketIn(NEIGHBOUR_TABLE, 1, ping_frame("10.1.0.1"))
    for _ in range(2):
        assert sum(len(lan.gateway.receive(ping, 0)) for _ in range(500)) == 400
        lan.gateway.tick(0, asking=False)


def test_a_next_hop_that_changed_while_the_daemon_was_away_is_not_taken_for_the_old_router():
    def behind(router):
        return [*PREFIXES, Prefix(ip_network("0.0.0.0/0"), 1, next_hop=ip_address(router))]

    before, after = Lan(), Lan()
    before.hosts = after.hosts = {"10.1.0.2": OWNER}
    before.gateway.configure(behind("10.1.0.2"))
    before.wait(1)
    assert before.known() == {"10.1.0.2": OWNER, "0.0.0.0": OWNER}
    after.gateway.configure(behind("10.1.0.99"))
    after.gateway.adopt(before.flows)
    after.wait(1)
    assert after.known() == {"10.1.0.2": OWNER}
    assert after.gateway.notes() == ["the next hop 10.1.0.99 on port 1 has not answered"]


def test_a_host_that_uses_the_gateways_address_is_named_for_a_while():
    lan = Lan()
    lan.join("10.1.0.1", OWNER)
    assert lan.gateway.notes() == ["another device on port 1 uses the gateway's address 10.1.0.1"]
    lan.wait(121)
    assert lan.gateway.notes() == []
