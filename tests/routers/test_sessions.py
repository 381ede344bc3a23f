"""The daemon against a peer that sends exactly what each test says."""

import asyncio
import json
import shutil
import subprocess
import time

import pytest

from geminet.daemon.inputs.draining import DrainRequest
from geminet.daemon.inputs.snapshot import Mode
from geminet.daemon.refusals import Refusal
from geminet.formats.topologies.reading import TopologyUpload
from geminet.network.changes import LinkChange
from geminet.routers import learning
from harness.requirements import require
from tests.routers import wire
from tests.routers.rig import BGP, running_rig
from tests.routers.wire import END_OF_RIB, KEEPALIVE, SR_POLICY, cable, message, square, tlv

pytestmark = pytest.mark.anyio
R1_TO_R4 = bytes([96, 10, 255, 0, 1, 0, 0, 0, 100, 10, 255, 0, 4])
END_OF_POLICIES = {15: SR_POLICY}


@pytest.fixture
async def rig():
    async with running_rig(**BGP) as running:
        yield running


def doubts(status):
    return [doubt.kind for doubt in status.doubts]


async def test_nothing_is_planned_before_end_of_rib_and_policies_follow_the_links(rig):
    peer = await (await rig.call()).greet()
    peer.send(wire.advertising(square()))
    await rig.until(lambda status: rig.peer(status).link_state_routes == 16)
    await asyncio.sleep(0.2)
    status = await rig.service.status()
    assert (status.nodes, status.plan, rig.peer(status).state) == (0, None, "learning")

    peer.send(END_OF_RIB)
    await rig.until(lambda status: status.plan)
    await rig.put_demand("r1", "r4", "8Gbps")
    assert (await peer.policy_update())[14].endswith(R1_TO_R4)
    assert await peer.policy_update() == END_OF_POLICIES
    await rig.put_demand("r1", "r4", "8.01Gbps")  # The policy stays, so nothing is sent.
    for _ in range(4):  # The IGP damps flaps, so the daemon does not.
        peer.send(wire.withdraw(*wire.way(3, 4)))
        assert await peer.policy_update() == {15: SR_POLICY + R1_TO_R4}
        faults = (await rig.service.status()).link_faults
        assert [one.fault for one in faults] == ["withdrawn"] * 2
        peer.send(wire.advertising(square()))
        assert (await peer.policy_update())[14].endswith(R1_TO_R4)
    peer.send(message(wire.REFRESH, b"\0\x01\0\x49"))
    assert (await peer.policy_update())[14].endswith(R1_TO_R4)
    status = await rig.service.status()
    assert (rig.peer(status).advertised_policies, status.notes) == (1, [])
    assert rig.peer(status).advertised_revision == status.revision


async def test_tshark_reads_what_is_sent(tmp_path):
    require(shutil.which("tshark"), "tshark is not installed (package: tshark)")
    async with running_rig(**BGP, color=7, preference=300, binding_offset=1000, slots=4) as rig:
        peer = await rig.taught(square())
        await rig.put_demand("r1", "r4", "8Gbps")
        while await peer.policy_update() != END_OF_POLICIES:
            pass
    shown = dissected(peer.received, tmp_path)
    for line in [
        f"AS Number: {wire.ASN}",
        "Time: 300",
        "SAFI: BGP-LS (71)",
        "Distinguisher: 0aff0001",
        "Policy color: 00000007",
        "Endpoint: 10.255.0.4",
        "Route Target: 10.255.0.1:0",
        "Preference: 0000012c",
        f"Binding SID: {17_004 << 12:08x}",
    ]:
        assert line in shown
    labels = [int(line.split()[-1], 16) for line in shown.splitlines() if "MPLS Label:" in line]
    assert labels == [16_003, 16_004, 16_004]


def dissected(stream, folder):
    capture = folder / "bgp.pcap"
    dump = f"000000 {stream.hex(' ')}\n"
    subprocess.run(
        ["text2pcap", "-q", "-T", "179,179", "-", capture], input=dump.encode(), check=True
    )
    return subprocess.check_output(["tshark", "-n", "-V", "-r", capture], text=True)


async def test_a_lost_session_raises_an_alarm_and_takes_no_link_down(rig):
    peer = await rig.taught(square())
    revision = rig.inputs.revision
    peer.writer.close()
    status = await rig.until(doubts)
    assert (doubts(status), rig.peer(status).state) == (["link_state_lost"], "down")
    assert b'geminet_doubts{kind="link_state_lost"} 1.0' in rig.service.render_metrics()
    peer = await rig.taught(square())
    status = await rig.until(lambda status: not status.doubts)
    assert (status.links.down, status.revision) == (0, revision)

    # A reflector that has lost its own source withdraws everything, in its own time.
    peer.send(wire.withdraw(*cable(1, 2)))
    await rig.until(lambda status: status.links.down)
    peer.send(wire.withdraw(*square()))
    await rig.until(lambda status: status.doubts and not status.links.down)


async def test_a_link_stays_while_either_reflector_has_it(rig):
    first, second = await rig.taught(square()), await rig.taught(square(), "127.0.0.3")
    first.send(wire.withdraw(*cable(1, 2)))
    await rig.until(lambda status: rig.peer(status).link_state_routes == 14)
    await asyncio.sleep(0.1)
    status = await rig.service.status()
    assert (status.links.total, status.links.down, status.revision) == (8, 0, 1)
    second.writer.close()
    assert not (await rig.until(lambda status: status.links.down == 2)).doubts


async def test_a_peer_that_never_ends_its_rib_is_believed_once_it_is_quiet(rig, monkeypatch):
    monkeypatch.setattr(learning, "QUIET_SECONDS", 0.1)
    peer = await (await rig.call()).greet(graceful=False)
    peer.send(wire.advertising(square()))
    assert not rig.peer(await rig.until(lambda status: status.nodes == 4)).graceful_restart


async def test_malformed_updates_cost_only_what_rfc_7606_says(rig):
    peer, ((link, facts),) = await rig.taught(square()), wire.way(1, 2).items()
    origin, path = wire.attribute(0x40, 1, b"\0"), wire.attribute(0x40, 2, b"")
    for withdrawing in [
        wire.attribute(0x40, 1, b"\x09") + path,
        wire.attribute(0x80, 1, b"\0") + path,
        origin + wire.attribute(0x40, 2, b"\x02\x05\0"),
        origin + path + wire.attribute(0xC0, 16, bytes(7)),
        origin,
        origin + path + b"\x90\x63\xff\xff",
    ]:
        peer.send(wire.advertise(link, facts, withdrawing))
        await rig.until(lambda status: status.links.down == 2)
        peer.send(wire.advertise(link, facts))
        await rig.until(lambda status: status.links.down == 0)

    before = rig.inputs.topology
    peer.send(
        wire.advertise(link, facts + b"\x04"),  # The attribute is discarded.
        wire.advertise(tlv(2, bytes(9) + b"\x01\0\0\x09"), facts),  # The route is.
        wire.advertise(link, facts, wire.USUAL + wire.attribute(0x40, 1, b"\x09")),
        wire.advertising(wire.router(5)),
    )
    await rig.until(lambda status: status.nodes == 5)
    assert rig.inputs.topology.links == before.links

    for fatal, notification in [
        (wire.update(wire.reach(link) * 2 + wire.USUAL), (3, 1)),
        (message(wire.UPDATE, b"\0\0\xff\xff"), (3, 1)),
        (wire.update(wire.reach(link[:-1]) + wire.USUAL), (3, 9)),
        (wire.update(wire.attribute(0x40, 99, b"")), (3, 2)),
        (bytes(19), (1, 1)),
        (message(KEEPALIVE, b"\0"), (1, 2)),
        (message(9), (1, 3)),
        (wire.opening(), (5, 0)),
    ]:
        peer.send(fatal)
        assert await peer.notification() == notification
        peer = await (await rig.call()).greet()
    assert rig.inputs.topology.links == before.links


async def test_bad_greetings_strangers_and_floods_are_turned_away(monkeypatch):
    async with running_rig(**BGP | {"bgp_peer": f"127.0.0.2:0@{wire.ASN}"}) as rig:
        assert await (await rig.call("127.0.0.9")).next() is None
        for values, notification, words in [
            ({"version": 3}, (2, 1), "version"),
            ({"asn": 65_001}, (2, 2), "65001"),
            ({"router_id": BGP["bgp_id"]}, (2, 3), "identifier"),
            ({"hold": 2}, (2, 6), "hold time"),
            ({"families": [b"\0\x01\x01"]}, (2, 7), "no link-state nor sr-policy"),
        ]:
            (peer := await rig.call()).send(wire.opening(**values))
            assert await peer.notification() == notification
            assert words in rig.peer(await rig.service.status()).error
        monkeypatch.setattr(learning, "MOST_BYTES_OF_ROUTES", 2_000)
        (peer := await (await rig.call()).greet()).send(wire.advertising(square()))
        assert await peer.notification() == (6, 1)


async def test_a_silent_peer_is_dropped_but_not_one_that_the_daemon_was_too_busy_to_hear(rig):
    peer = await (await rig.call()).greet(hold=3)
    await rig.until(lambda status: rig.peer(status).state == "established")
    peer.send(message(KEEPALIVE))
    time.sleep(3.2)  # noqa: ASYNC251
    started = time.monotonic()
    assert await peer.notification() == (4, 0)
    assert time.monotonic() - started > 2
    assert peer.received.count(message(KEEPALIVE)) >= 3


@pytest.mark.parametrize(("router_id", "survivor"), [("10.0.0.1", 0), ("10.0.0.200", 1)])
async def test_of_two_crossing_calls_that_of_the_higher_identifier_stays(router_id, survivor):
    calls = asyncio.Queue()
    server = await asyncio.start_server(lambda *streams: calls.put_nowait(streams), "127.0.0.2")
    port = server.sockets[0].getsockname()[1]
    async with server, running_rig(**BGP | {"bgp_peer": f"127.0.0.2:{port}"}) as rig:
        both = wire.Peer(*await calls.get()), await rig.call()
        for peer in both:
            peer.send(wire.opening(router_id))
        assert await both[1 - survivor].notification() == (6, 7)
        both[survivor].send(message(KEEPALIVE), wire.advertising(square()), END_OF_RIB)
        await rig.until(lambda status: status.nodes == 4)
        both[0].writer.close()


async def test_a_peer_that_has_restarted_replaces_its_old_session(rig):
    old = await rig.taught(square())
    await rig.taught(square() | wire.router(5))
    assert await old.notification() is None
    await rig.until(lambda status: status.nodes == 5)


async def test_an_external_peer_with_short_as_numbers_gets_a_path_that_it_can_read(rig):
    peer = await rig.taught(square(), asn=65_001, long_asns=False)
    await rig.put_demand("r1", "r4", "8Gbps")
    sent = await peer.policy_update()
    assert (sent[2], sent[17]) == (b"\x02\x01\x5b\xa0", b"\x02\x01" + wire.ASN.to_bytes(4))
    assert 5 not in sent


async def test_shadow_mode_advertises_nothing_and_the_off_switch_withdraws_all():
    async with running_rig(**BGP, mode="shadow") as rig:
        peer = await rig.taught(square())
        await rig.put_demand("r1", "r4", "8Gbps")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(peer.policy_update(), 0.7)
        await rig.service.set_mode(Mode.ACTIVE, wait=True)
        assert [14 in await peer.policy_update() for _ in range(2)] == [True, False]
        await rig.service.set_mode(Mode.SHORTEST, wait=True)
        assert await peer.policy_update() == {15: SR_POLICY + R1_TO_R4}


async def test_what_routers_will_not_do_is_refused_or_said():
    async with running_rig(**BGP, binding_offset=3) as rig:
        peer = await rig.taught(square() | cable(1, 2, member=1) | cable(3, 4))
        await rig.put_demand("r1", "r4", "8Gbps")
        status = await rig.service.status()
        assert "loads may differ around 'r1' to 'r2'" in status.plan.warnings[0]
        assert status.notes == ["--binding-offset gives no free label for r1"]
        member = DrainRequest(link=LinkChange(source="r1", target="r2", member=0))
        with pytest.raises(Refusal, match="no other way"):
            await rig.service.add_drain(member, wait=True)
        peer.send(wire.withdraw(*(list(wire.router(one))[1] for one in (1, 2, 3, 4))))
        await rig.until(lambda status: "they stay on ECMP" in str(status.plan.warnings))


async def test_what_is_stated_and_learned_outlasts_a_restart_and_then_the_end_of_bgp(tmp_path):
    def change(**values):
        return lambda: ([LinkChange(source="r1", target="r2", **values)], False)

    partial = {"nodes": [{"id": "r1", "max_segments": 2}]}
    async with running_rig(tmp_path, **BGP, default_capacity="3Gbps") as rig:
        await rig.service.put_topology(
            TopologyUpload(json.dumps(partial).encode()).read, True, False
        )
        assert rig.inputs.topology is None
        peer = await rig.taught(square() | cable(1, 3, gigabits=0))
        await rig.service.change_links(change(capacity=7e9), wait=True)
        (note,) = (await rig.service.change_links(change(up=False), wait=True)).notes
        assert "the IGP still routes over it" in note
        assert {one.warning for one in rig.inputs.link_warnings} == {"not_as_igp"}
        await rig.service.change_links(change(up=True), wait=True)
        peer.send(wire.withdraw(*cable(2, 4)))
        await rig.until(lambda status: status.links.down == 2)
        revision, topology = rig.inputs.revision, rig.inputs.topology
        assert {one.capacity for one in topology.links} == {3e9, 7e9, 1e10}
        assert topology.nodes[0].max_segments == 2
    async with running_rig(tmp_path, **BGP, default_capacity="3Gbps") as rig:
        assert (rig.inputs.revision, rig.inputs.topology) == (revision, topology)
        assert doubts(await rig.until(doubts)) == ["link_state_lost"]
    async with running_rig(tmp_path) as rig:
        back = [LinkChange(source="r2", target="r4", up=True)]
        await rig.service.change_links(lambda: (back, False), wait=True)
        assert (len(rig.inputs.topology.links), rig.inputs.link_faults) == (8, {})
