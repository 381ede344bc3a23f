"""The wire format, against os-ken's."""

import struct
from contextlib import suppress
from ipaddress import ip_network

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from geminet.switches.tables import pipeline, rows
from geminet.switches.tables.entries import FAILOVER_GROUP, FlowChange, Group, Op
from geminet.switches.wire import entries, messages, statistics
from geminet.switches.wire.messages import V13, V15, BundleControl, ProtocolError
from geminet.switches.wire.rows import decode_contents, encode_patch

DATAPATH = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)
COOKIE = pipeline.cookie_for(1, 2)
GROUP_ID = pipeline.GROUP_IDS[5]
XID = 77


def apply(*actions):
    return parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, list(actions))


def output(port):
    return parser.OFPActionOutput(port, max_len=0)


FLOWS = {
    "ipv4 route": (
        pipeline.route_key(ip_network("10.1.0.0/16")),
        pipeline.enter_group(COOKIE, GROUP_ID),
        {"eth_type": 0x800, "ipv4_dst": ("10.1.0.0", "255.255.0.0")},
        [apply(parser.OFPActionDecNwTtl(), parser.OFPActionGroup(GROUP_ID))],
    ),
    "ipv6 delivery": (
        pipeline.delivery_key(ip_network("2001:db8::/33")),
        pipeline.deliver(9),
        {"eth_type": 0x86DD, "ipv6_dst": ("2001:db8::", "ffff:ffff:8000::")},
        [apply(parser.OFPActionDecNwTtl(), output(9))],
    ),
    "host route": (
        pipeline.route_key(ip_network("10.1.2.3/32")),
        pipeline.DROP,
        {"eth_type": 0x800, "ipv4_dst": "10.1.2.3"},
        [],
    ),
    "default route": (
        pipeline.route_key(ip_network("::/0")),
        pipeline.DROP,
        {"eth_type": 0x86DD},
        [],
    ),
    "transit": (
        pipeline.label_key(70_000),
        pipeline.swap_label(COOKIE, 3, 80_000),
        {"eth_type": 0x8847, "mpls_label": 70_000},
        [
            apply(
                parser.OFPActionDecMplsTtl(), parser.OFPActionSetField(mpls_label=80_000), output(3)
            )
        ],
    ),
    "egress": (
        pipeline.label_key(70_000),
        pipeline.pop_label(COOKIE, 6),
        {"eth_type": 0x8847, "mpls_label": 70_000},
        [apply(parser.OFPActionPopMpls(0x86DD)), parser.OFPInstructionGotoTable(1)],
    ),
}
GROUP = Group((pipeline.push_bucket(255, 2, 70_000), pipeline.failover_bucket(1, 9)))
GROUP_ROWS = rows.group_rows(GROUP_ID, GROUP)


def serialised(message):
    message.set_xid(XID)
    message.serialize()
    return bytes(message.buf)


def request_for(verb, own_rows, dialect=entries.PLAIN):
    patch = rows.Patch(rows.table_of(own_rows), np.full(len(own_rows), verb))
    (request,) = encode_patch(patch, dialect)
    return request


def ours(verb, own_rows, bundle=None):
    return messages.frame(request_for(verb, own_rows), XID, bundle=bundle)


def decoded_flows(body):
    return [(one.key, one.decoded()) for one in entries.flow_records(body, V13)]


def flow_mod(key, flow, match, instructions, **fields):
    return parser.OFPFlowMod(
        DATAPATH,
        cookie=flow.cookie,
        table_id=key.table,
        priority=key.priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(**match),
        instructions=instructions,
        **fields,
    )


def flow_record(key, flow, match, instructions):
    """As a statistics reply has it. os-ken writes the match and the instructions."""
    tail = serialised(flow_mod(key, flow, match, instructions))[48:]
    fields = 48 + len(tail), key.table, 1, 2, key.priority, 0, 0, 0, flow.cookie, 3, 4
    return struct.pack(ofp.OFP_FLOW_STATS_0_PACK_STR, *fields) + tail


def group_mod(command):
    set_label = parser.OFPActionSetField(mpls_label=70_000)
    push = [parser.OFPActionPushMpls(0x8847), parser.OFPActionSetMplsTtl(255)]
    buckets = [
        parser.OFPBucket(255, 2, actions=[*push, set_label, output(2)]),
        parser.OFPBucket(1, watch_group=9, actions=[parser.OFPActionGroup(9)]),
    ] * (command != ofp.OFPGC_DELETE)
    return parser.OFPGroupMod(DATAPATH, command, ofp.OFPGT_SELECT, GROUP_ID, buckets)


@pytest.mark.parametrize("name", FLOWS)
def test_flows_are_written_and_read_as_os_ken_has_them(name):
    key, flow, match, _ = FLOWS[name]
    row = rows.flow_row(rows.FLOW_KEYS.key_of(key), flow)
    deletion = flow_mod(
        key, flow, match, [], command=ofp.OFPFC_DELETE_STRICT, cookie_mask=2**64 - 1
    )
    for verb, theirs in (rows.ADD, flow_mod(*FLOWS[name])), (rows.DELETE, deletion):
        alone = entries.encode_flow(FlowChange(key, flow, verb == rows.DELETE))
        assert ours(verb, [row]) == messages.frame(alone, XID) == serialised(theirs)
    record = flow_record(*FLOWS[name])
    assert decoded_flows(record * 2) == [(key, flow)] * 2
    assert decode_contents([record], [], entries.PLAIN).tables.tolist() == [list(row)]


def test_groups_are_written_and_read_as_os_ken_has_them():
    commands = ofp.OFPGC_ADD, ofp.OFPGC_MODIFY, ofp.OFPGC_DELETE
    for verb, command in zip((rows.ADD, rows.REPLACE, rows.DELETE), commands, strict=True):
        assert ours(verb, GROUP_ROWS) == serialised(group_mod(command))
    body = serialised(group_mod(ofp.OFPGC_ADD))[8:]
    record = len(body).to_bytes(2) + body[2:]
    assert [one.decoded() for one in entries.group_records(record, V13)] == [GROUP]
    assert np.array_equal(decode_contents([], [record], entries.PLAIN).tables, GROUP_ROWS)


def test_an_entry_that_a_switch_spells_otherwise_is_still_known():
    key, flow, match, _ = FLOWS["transit"]
    label, longest = parser.OFPActionSetField(mpls_label=80_000), parser.OFPActionOutput(3, 0xFFE5)
    record = flow_record(key, flow, match, [apply(parser.OFPActionDecMplsTtl(), label, longest)])
    assert record != flow_record(*FLOWS["transit"])
    first, second = (
        decode_contents([each], [], entries.PLAIN).tables
        for each in (record, flow_record(*FLOWS["transit"]))
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize("dialect", [entries.PLAIN, entries.Dialect(V15, True, 7)])
@pytest.mark.parametrize(
    "group",
    [
        GROUP,
        Group((pipeline.fork_bucket(128, 2, 70_000), pipeline.fork_bucket(128, 2**31, 2**20 - 1))),
        Group(tuple(pipeline.push_bucket(0, port, 70_000) for port in (2, 3)), FAILOVER_GROUP),
    ],
)
def test_templates_and_the_parser_agree(group, dialect):
    own = rows.group_rows(GROUP_ID, group)
    body = request_for(rows.ADD, own, dialect).body
    record = len(body).to_bytes(2) + body[2:]
    (parsed,) = entries.group_records(record, dialect.version)
    assert parsed.decoded(dialect) == group
    assert np.array_equal(decode_contents([], [record], dialect).tables, own)
    if dialect.dp_hash and group.type != FAILOVER_GROUP:  # Another hash makes it another group.
        assert not np.array_equal(decode_contents([], [record[:-1] + b"!"], dialect).tables, own)


def test_bundles_and_requests_are_written_as_os_ken_has_them():
    flags = ofp.ONF_BF_ATOMIC | ofp.ONF_BF_ORDERED
    added = parser.ONFBundleAddMsg(DATAPATH, 6, flags, group_mod(ofp.OFPGC_ADD), [])
    assert ours(rows.ADD, GROUP_ROWS, bundle=6) == serialised(added)
    for control in BundleControl:
        kind = getattr(ofp, f"ONF_BCT_{control.name}_REQUEST")
        theirs = parser.ONFBundleCtrlMsg(DATAPATH, 6, kind, flags, [])
        assert messages.frame(messages.bundle_control(6, control), XID) == serialised(theirs)
    for request, theirs in [
        (messages.READ_FLOWS, parser.OFPFlowStatsRequest),
        (messages.READ_GROUPS[4], parser.OFPGroupDescStatsRequest),
        (messages.READ_GROUP_FEATURES, parser.OFPGroupFeaturesStatsRequest),
        (messages.READ_PORTS[4], parser.OFPPortDescStatsRequest),
    ]:
        assert messages.frame(request, XID) == serialised(theirs(DATAPATH, 0))


def test_counters_and_limits_are_read_as_os_ken_lays_them_out():
    record = flow_record(*FLOWS["ipv4 route"])
    assert dict(statistics.decode_counters(record)) == {FLOWS["ipv4 route"][0]: (1 + 2e-9, 4)}
    table = struct.pack(ofp.OFP_TABLE_FEATURES_PACK_STR, 64, 1, b"name", 0, 0, 0, 750)
    assert list(statistics.decode_table_sizes(table)) == [(1, 750)]
    for capabilities, failovers in (15, 40), (15 - ofp.OFPGFC_CHAINING, 0):
        fields = 15, capabilities, 10, 20, 30, 40, 0, 0, 0, 0
        limits = statistics.decode_group_limits(
            struct.pack(ofp.OFP_GROUP_FEATURES_PACK_STR, *fields)
        )
        assert limits == {ofp.OFPGT_SELECT: 20, ofp.OFPGT_FF: failovers}


def test_an_entry_that_we_could_not_have_written_equals_none_of_ours():
    key, flow, match, instructions = FLOWS["ipv4 route"]
    for other in {**match, "in_port": 1}, {**match, "ipv4_dst": ("10.1.0.0", "255.255.0.255")}:
        ((read_key, _),) = decoded_flows(flow_record(key, flow, other, instructions))
        assert read_key != key
    marking = [parser.OFPInstructionWriteMetadata(1, 1), *instructions]
    ((_, read),) = decoded_flows(flow_record(key, flow, match, marking))
    assert read.actions[0].op is Op.OTHER


@pytest.mark.parametrize(
    ("reason", "config", "state", "up"),
    [
        (ofp.OFPPR_MODIFY, 0, ofp.OFPPS_LIVE, True),
        (ofp.OFPPR_MODIFY, 0, ofp.OFPPS_LINK_DOWN, False),
        (ofp.OFPPR_MODIFY, ofp.OFPPC_PORT_DOWN, 0, False),
        (ofp.OFPPR_DELETE, 0, 0, False),
    ],
)
def test_port_status(reason, config, state, up):
    fields = reason, 7, bytes(6), b"eth7", config, state, *[1] * 6
    body = struct.pack(ofp.OFP_PORT_STATUS_PACK_STR, *fields)
    port, found = messages.decode_port_status(body)
    assert (port, found.up, found.live) == (7, up, state == ofp.OFPPS_LIVE)


@given(st.sampled_from(sorted(FLOWS)), st.data())
def test_a_damaged_reply_is_a_protocol_error_or_is_read(name, data):
    record = bytearray(flow_record(*FLOWS[name]))
    for place in data.draw(st.lists(st.integers(44, len(record) - 1), max_size=4)):
        record[place] = data.draw(st.integers(0, 255))
    with suppress(ProtocolError):
        assert len(decoded_flows(bytes(record))) == 1
    with pytest.raises(ProtocolError):
        decoded_flows(bytes(record[: data.draw(st.integers(1, len(record) - 1))]))
