"""Switches that answer one question: where does a packet come out, and how often?"""

from collections import Counter
from ipaddress import ip_address
from itertools import groupby, permutations
from typing import NamedTuple
from unittest.mock import patch as patched

import numpy as np

from geminet.switches.sync.rollout import Rollout
from geminet.switches.tables import rows
from geminet.switches.tables.entries import (
    ANY,
    ETH_IPV4,
    ETH_IPV6,
    ETH_MPLS,
    FAILOVER_GROUP,
    SELECT_GROUP,
    Field,
    Flow,
    FlowKey,
    Group,
    Op,
)
from geminet.switches.tables.intent import intent_of
from geminet.switches.tables.layout import Layout
from geminet.switches.tables.pipeline import is_ours
from geminet.switches.tables.programmed import Capacity, Contents, Programmed
from geminet.switches.tables.wiring import wiring_of

ETH_IP = {4: ETH_IPV4, 6: ETH_IPV6}


class Tables(NamedTuple):
    flows: dict
    groups: dict

    def read(self):
        ours = {key: flow for key, flow in self.flows.items() if is_ours(flow.cookie)}
        found = [rows.flow_row(rows.FLOW_KEYS.key_of(key), flow) for key, flow in ours.items()]
        found += [row for each in self.groups.items() for row in rows.group_rows(*each)]
        return Contents(rows.table_of(found), {}, frozenset(self.flows) - set(ours), Counter())


class Change(NamedTuple):
    verb: int
    key: FlowKey | int
    entry: Flow | Group


def changes_of(patch):
    """Its rows as the flows and groups that they stand for."""
    found = []
    for key, own in groupby(np.c_[patch.rows, patch.verbs].tolist(), lambda row: row[rows.KEY]):
        (*first, verb), *_ = own = list(own)
        assert verb == rows.DELETE or first[rows.FORM] != rows.Form.UNKNOWN
        if key >> rows.KIND_SHIFT == rows.GROUP_KIND:
            kind = FAILOVER_GROUP if rows.is_failover(first[rows.FORM]) else SELECT_GROUP
            group = Group(tuple(rows.bucket_of(row[:-1]) for row in own), kind)
            found.append(Change(verb, key & rows.NUMBER_MASK, group))
        else:
            found.append(Change(verb, rows.FLOW_KEYS.flow_key(key), rows.flow_of(first)))
    return found


def groups_used(entry):
    lists = [entry.actions] if isinstance(entry, Flow) else [each.actions for each in entry.buckets]
    return [action.value for actions in lists for action in actions if action.op is Op.GROUP]


def counting_remade(plan, previous, **options):
    """The plan's intent, and the number of pairs whose splits were made for it."""
    with patched.object(Layout, "pairs", autospec=True, side_effect=Layout.pairs) as pairs:
        intent = intent_of(plan, wiring_of(plan.topology), previous, **options)
    return intent, sum(call.args[2].sum() for call in pairs.call_args_list)


class Outcome(NamedTuple):
    path: str  # the nodes visited
    ports: tuple  # the port taken at each
    delivered: bool


class Simulator:
    """`tables` is the truth, by node; `known` is what the controller has learnt of it."""

    def __init__(self, topology):
        self.topology = topology
        self.dpids = {node.id: node.dpid for node in topology.nodes}
        self.tables = {name: Tables({}, {}) for name in self.dpids}
        self.capacity = dict.fromkeys(self.dpids, Capacity())
        self.peers = {(link.source, link.source_port): link.target for link in topology.links}
        self.cut = set()  # (node, port)
        self.now = 0.0
        self.stored_labels = {}
        self.repairs = True
        self.restart_controller()

    def restart_controller(self, *, labels=True):
        self.rollout = Rollout(self.stored_labels if labels else None)
        self.intent, self.known, self.connected, self.writes = None, {}, set(), {}

    def restart_switch(self, name):
        self.disconnect(name)
        self.tables[name] = Tables({}, {})

    def connect(self, *names):
        for name in names or self.dpids:
            self.disconnect(name)
            found = self.tables[name].read()
            self.known[name] = Programmed.read(found, self.capacity[name], self.known.get(name))
            self.connected.add(name)
        return self

    def disconnect(self, name):
        """A write under way stops where it is."""
        self.connected.discard(name)
        self.writes.pop(name, None)

    def set_cable(self, link, *, up):
        ends = {(link.source, link.source_port), (link.target, link.target_port)}
        self.cut = self.cut - ends if up else self.cut | ends

    def set_plan(self, plan, *, hurried=False):
        options = {"hurried": hurried, "repairs": self.repairs}
        self.intent, self.remade_pairs = counting_remade(plan, self.intent, **options)

    def step(self, *, hurried=False):
        known = {self.dpids[name]: held for name, held in self.known.items()}
        down = {(self.dpids[name], port) for name, port in self.cut if name in self.connected}
        self.last_step = self.rollout.step(self.intent, known, down, self.now, hurried=hurried)
        self.stored_labels |= self.last_step.labels
        for name in sorted(self.connected - self.writes.keys()):
            if patch := self.last_step.writes.get(self.dpids[name]):
                self.writes[name] = [changes_of(stage) for stage in patch.stages()]
                self.known[name] = self.known[name].writing(patch)

    def standing(self, name):
        return self.last_step.switches[self.dpids[name]]

    def apply_one(self, name, rng=None):
        """Any one change of the switch's current stage, as a switch without bundles may do."""
        stages = self.writes[name]
        change = stages[0].pop(0 if rng is None else rng.integers(len(stages[0])))
        _apply(self.tables[name], change, self.capacity[name])
        if not stages[0]:
            stages.pop(0)
        if not stages:
            del self.writes[name]
            self.known[name] = self.known[name].confirmed()

    def settle(self, after_each=lambda: None):
        """Step until nothing is left to do at this time. Returns how many changes that took."""
        count = 0
        for _ in range(30):
            self.step()
            if not self.writes and self.last_step.due != self.now:
                return count
            while self.writes:
                self.apply_one(min(self.writes))
                count += 1
                after_each()
        raise AssertionError("the rollout does not come to rest")

    def install(self, plan, after_each=lambda: None):
        """Settle, let old tunnels drain, and settle again."""
        self.set_plan(plan)
        count = self.settle(after_each)
        for _ in range(100):
            if self.last_step.due is None:
                return count
            self.now = self.last_step.due
            count += self.settle(after_each)
        raise AssertionError("the clean-up does not come to rest")

    def complete(self):
        return {name for name in self.known if self.standing(name).complete}

    def label_meanings(self):
        return {
            (name, key.label): flow.cookie
            for name, tables in self.tables.items()
            for key, flow in tables.flows.items()
            if key.label is not None
        }

    def assert_nothing_is_lost(self):
        for pair in permutations(self.dpids, 2):
            assert "lost" not in self.split(*pair), pair

    def outcomes(self, ingress, address, dscp=0):
        self._mark = Field.IP_DSCP.equals(dscp)
        address, found = ip_address(address), Counter()
        self._arrive(Outcome(ingress, (), False), 0, address, (), 1.0, found)
        return found

    def split(self, source, target, dscp=0):
        """The share of the pair's traffic by path, with "lost" for all that goes astray."""
        prefix = self.topology.nodes[self.topology.node_numbers[target]].prefixes[0]
        shares = Counter()
        for outcome, share in self.outcomes(source, prefix.prefix[1], dscp).items():
            arrived = outcome.delivered and outcome.path[-1] == target
            shares[outcome.path if arrived else "lost"] += share
        return dict(shares)

    def _arrive(self, trail, table, address, labels, share, found):
        assert len(trail.path) < 30, f"a loop: {trail.path}"
        eth_type, label = (ETH_MPLS, labels[-1]) if labels else (ETH_IP[address.version], None)
        matches = sorted(
            (key.priority, flow.actions)
            for key, flow in self.tables[trail.path[-1]].flows.items()
            if (key.table, key.eth_type, key.label) == (table, eth_type, label)
            and (key.destination is None or address in key.destination)
            and key.other_fields in (b"", self._mark)
        )
        assert len(matches) == len(dict(matches)), "two flows of one priority match"
        self._act(matches[-1][1] if matches else (), trail, address, labels, share, found)

    def _live_buckets(self, name, number):
        group = self.tables[name].groups[number]
        live = [
            each
            for each in group.buckets
            if (name, each.watch_port) not in self.cut
            and (each.watch_group == ANY or self._live_buckets(name, each.watch_group))
        ]
        if group.type == FAILOVER_GROUP:
            return [each._replace(weight=1) for each in live[:1]]
        return live

    def _act(self, actions, trail, address, labels, share, found):
        name = trail.path[-1]
        for op, value, _ in actions:
            if op is Op.PUSH_MPLS:
                assert len(labels) < 2
                labels = (*labels, 0)
            elif op is Op.SET_LABEL:
                assert labels
                labels = (*labels[:-1], value)
            elif op is Op.POP_MPLS:
                labels = labels[:-1]
                assert value == (ETH_MPLS if labels else ETH_IP[address.version])
            elif op is Op.GOTO_TABLE:
                self._arrive(trail, value, address, labels, share, found)
                return
            elif op is Op.GROUP:
                live = self._live_buckets(name, value)
                for bucket in live:
                    part = share * bucket.weight / sum(each.weight for each in live)
                    self._act(bucket.actions, trail, address, labels, part, found)
                if live:
                    return
            elif op is Op.OUTPUT and (name, value) not in self.cut:
                ports = (*trail.ports, value)
                if peer := self.peers.get((name, value)):
                    onward = Outcome(trail.path + peer, ports, False)
                    self._arrive(onward, 0, address, labels, share, found)
                else:
                    found[Outcome(trail.path, ports, not labels)] += share
                return
        found[trail] += share


def _apply(tables, change, capacity):
    """As strict as OpenFlow about the order of groups and flows, and about room."""
    (verb, key, entry), is_flow = change, isinstance(change.entry, Flow)
    entries = tables.flows if is_flow else tables.groups
    assert (key in entries) == (verb != rows.ADD)
    if verb == rows.DELETE:
        assert not is_flow or entries[key].cookie == entry.cookie
        del entries[key]
        users = () if is_flow else (*tables.flows.values(), *tables.groups.values())
        assert not any(key in groups_used(each) for each in users)
        return
    entries[key] = entry
    assert tables.groups.keys() >= set(groups_used(entry))
    if is_flow and key.table in capacity.flows:
        assert sum(each.table == key.table for each in entries) <= capacity.flows[key.table]
    elif not is_flow and entry.type in capacity.groups:
        count = sum(each.type == entry.type for each in entries.values())
        assert count <= capacity.groups[entry.type]
