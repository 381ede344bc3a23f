"""Peers that are not well-behaved switches."""

import socket
import struct
from contextlib import ExitStack

import pytest

from geminet.daemon.interfaces import SwitchState
from geminet.network.topology import Node
from geminet.switches.wire import connection
from geminet.switches.wire.messages import Kind
from harness.openflow import Peer, message
from tests.switches.plans import ChosenPlan, changed, network
from tests.switches.rig import PATIENCE_SECONDS, logged


@pytest.fixture
def connect(driver):
    with ExitStack() as streams:
        address = "127.0.0.1", driver.port
        yield lambda: Peer(
            streams.enter_context(socket.create_connection(address, PATIENCE_SECONDS))
        )


def test_a_switch_that_no_node_names_gets_nothing_and_is_turned_away(driver, connect):
    peer = connect().introduce(99)
    driver.until(99, SwitchState.UNKNOWN)
    peer.assert_echoed()
    driver.set_plan(ChosenPlan(network()))
    assert peer.read_until_closed() == b""
    assert connect().introduce(98).read_until_closed() == b""
    states = {name: status.state for name, status in driver.statuses().items()}
    assert (states[98], states[99]) == (SwitchState.UNKNOWN,) * 2
    assert driver.installed == []


def test_an_incomplete_topology_is_reported_and_not_installed(driver, connect):
    peer = connect().introduce(1)
    driver.set_plan(ChosenPlan(changed(network(), c=Node("c"))))
    for name in "ac":
        status = driver.until(name, SwitchState.UNPROGRAMMABLE)
        assert status.error == "dpid: missing on 1 of 5 nodes, such as 'c'"
    peer.assert_echoed()


@pytest.mark.parametrize(
    "fault",
    [
        struct.pack("!BBHI", 4, Kind.ECHO_REQUEST, 3, 0),
        message(Kind.ECHO_REQUEST, version=1),
        message(Kind.PORT_STATUS, b"short"),
    ],
)
def test_a_malformed_message_costs_only_its_own_connection(driver, connect, caplog, fault):
    bystander, culprit = connect().introduce(1), connect().introduce(2)
    driver.until(2, SwitchState.UNKNOWN)
    culprit.send(fault)
    culprit.read_until_closed()
    bystander.assert_echoed()
    assert driver.statuses().keys() == {1}
    assert "switch_disconnected dpid=2" in logged(caplog)


def test_a_malformed_reply_costs_its_connection(driver, connect, caplog):
    driver.set_plan(ChosenPlan(network()))
    peer = connect().introduce(1)
    peer.answer(Kind.MULTIPART_REQUEST, Kind.MULTIPART_REPLY, bytes(8 + 13))
    peer.read_until_closed()
    assert "a message is cut short" in logged(caplog)


def test_messages_that_are_of_no_use_are_ignored(connect):
    peer = connect().introduce(1)
    peer.send(message(Kind.PACKET_IN, bytes(40)) + message(Kind.ERROR, bytes(4), xid=12345))
    peer.assert_echoed()


@pytest.mark.parametrize(
    "hello",
    [
        message(Kind.HELLO, version=1),
        message(Kind.HELLO, struct.pack("!HHI", 1, 8, 0x20), version=5),
    ],
)
def test_a_switch_without_our_version_is_told_so(connect, hello):
    peer = connect()
    peer.send(hello)
    assert b"only OpenFlow 1.3" in peer.read_until_closed()


def test_silence_ends_a_connection(connect, monkeypatch, caplog):
    monkeypatch.setattr(connection, "ECHO_AFTER_SECONDS", 0.2)
    monkeypatch.setattr(connection, "DEAD_AFTER_SECONDS", 1.0)
    mute, gone = connect(), connect().introduce(1)
    assert message(Kind.ECHO_REQUEST) in gone.read_until_closed()
    mute.read_until_closed()
    assert "stopped answering echoes" in logged(caplog)
    assert "sent no hello" in logged(caplog)


def test_a_new_connection_replaces_the_switchs_old_one(driver, connect):
    old = connect().introduce(1)
    driver.until(1, SwitchState.UNKNOWN)
    new = connect().introduce(1)
    old.read_until_closed()
    new.assert_echoed()
    driver.until(1, SwitchState.UNKNOWN)
