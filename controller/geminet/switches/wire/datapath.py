"""What the driver asks of a connected switch: who it is, what it holds, and to change that."""

import asyncio
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from hashlib import blake2b
from typing import TypeVar

import numpy as np

from geminet.errors import first_few
from geminet.stages import stage
from geminet.switches.tables.entries import FlowChange, FlowKey, PacketOut
from geminet.switches.tables.programmed import Capacity, Contents
from geminet.switches.tables.rows import ADD, DELETE, GROUP, GROUP_KIND, KEY, KIND_SHIFT, Patch
from geminet.switches.tables.runs import heads
from geminet.switches.wire import entries, messages, packets, rows, statistics
from geminet.switches.wire.connection import Connection
from geminet.switches.wire.entries import Dialect
from geminet.switches.wire.messages import (
    V15,
    BundleControl,
    Kind,
    PortState,
    ProtocolError,
    Reply,
    Request,
)

_MULTIPART_HEAD_BYTES = 8
_MOST_ROWS_WITHOUT_A_THREAD = 1000  # A thread costs more time than encoding so few.
# One thread each, for all switches: more would only take the interpreter from the event loop.
_ENCODER = ThreadPoolExecutor(1, thread_name_prefix="geminet-encoder")
_DECODER = ThreadPoolExecutor(1, thread_name_prefix="geminet-decoder")

Result = TypeVar("Result")


class RefusedError(Exception):
    """The switch answered with an error. Its connection is still good."""


class Datapath:
    """A connected switch, read and written in terms of entries instead of messages."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.dialect = Dialect(connection.version)
        self._has_bundles: bool | None = None
        self._last_bundle = 0
        self._last_read: bytes | None = None  # a digest of its tables

    async def read_dpid(self) -> int:
        (replies,) = await self.connection.exchange([Request(Kind.FEATURES_REQUEST)])
        if [reply.kind for reply in replies] != [Kind.FEATURES_REPLY]:
            raise ProtocolError("it did not give its features")
        return messages.decode_dpid(replies[0].body)

    async def read_dialect(self, dpid: int) -> None:
        """Find out whether it is Open vSwitch, which alone is known to have two extensions."""
        (replies,) = await self.connection.exchange([messages.READ_DESCRIPTION])
        with suppress(RefusedError):
            is_ovs, version = (
                statistics.is_open_vswitch(_parts(replies, "make")[0]),
                self.dialect.version,
            )
            seed = zlib.crc32(dpid.to_bytes(8))
            self.dialect = Dialect(version, is_ovs and version == V15, seed, is_ovs)

    async def claim(self, role: messages.Role, generation: int) -> None:
        replies = await self.connection.exchange([messages.role_request(role, generation)])
        _raise_any(_refusals(lambda _: f"take us as its {role.name.lower()}", replies))
        if [reply.kind for reply in replies[0]] != [Kind.ROLE_REPLY]:
            raise ProtocolError("it did not confirm our role")

    async def read_ports(self) -> dict[int, PortState]:
        (replies,) = await self.connection.exchange([messages.READ_PORTS[self.dialect.version]])
        ports = dict(
            messages.decode_ports(b"".join(_parts(replies, "ports")), self.dialect.version)
        )
        # An event may have overtaken the list. If it is the older of the two, another will follow.
        return ports | self.connection.port_events

    async def read_tables(self, *, unless_unchanged: bool = False) -> Contents | None:
        """Read all flows and groups, other controllers' too.

        With `unless_unchanged`, it is None if nothing was written or differs since the last read.
        """
        requests = [messages.READ_FLOWS, messages.READ_GROUPS[self.dialect.version]]
        flows, groups = await self.connection.exchange(requests)
        parts = _parts(flows, "flows"), _parts(groups, "groups")
        earlier = self._last_read if unless_unchanged else None
        self._last_read, tables = await _on(_DECODER, _decode, *parts, self.dialect, earlier)
        return tables

    async def read_capacity(self) -> Capacity:
        """Read how many entries fit. Whatever the switch will not tell is taken to have no limit.

        Raises `RefusedError` for a switch that could not split traffic as a plan says.
        """
        tables, groups = await self.connection.exchange(
            [messages.READ_TABLE_FEATURES, messages.READ_GROUP_FEATURES]
        )
        capacity = Capacity()
        with suppress(RefusedError):
            for part in _parts(tables, "tables"):
                capacity.flows.update(statistics.decode_table_sizes(part))
        try:
            features = _parts(groups, "group types")[0]
        except RefusedError:
            return capacity
        if not statistics.weights_buckets(features):
            raise RefusedError(
                "it cannot weight the buckets of a select group, so it could not follow a plan's "
                "ratios; nothing is written to it"
            )
        capacity.groups.update(statistics.decode_group_limits(features))
        return capacity

    async def read_meters(self) -> statistics.Meters:
        """Read the switch's meters. One that will not tell is taken to have none."""
        requests = [messages.READ_METER_FEATURES, messages.READ_METERS]
        features, listed = await self.connection.exchange(requests)
        try:
            return statistics.decode_meters(
                _parts(features, "meter types")[0], _parts(listed, "meters")
            )
        except RefusedError:
            return statistics.Meters()

    async def write_meters(self, programmed: statistics.Meters, numbers: Sequence[int]) -> None:
        replies = await self.connection.exchange(
            [statistics.meter_mod(programmed, one) for one in numbers]
        )
        _raise_any(_refusals(lambda place: f"add meter {numbers[place]}", replies))

    def post(self, sent: Iterable[PacketOut]) -> None:
        """Send packets, without waiting to hear what became of them."""
        self.connection.post([packets.encode(one, self.dialect.version) for one in sent])

    async def send(self, sent: Sequence[PacketOut]) -> list[bool]:
        """Send packets, and return whether the switch took each."""
        requests = [packets.encode(one, self.dialect.version) for one in sent]
        return [not errors for errors in await self.connection.exchange(requests)]

    async def read_counters(self) -> dict[FlowKey, statistics.Count]:
        """Read the byte counters of our routes."""
        answers = await self.connection.exchange(statistics.READ_ROUTE_COUNTERS)
        parts = [part for replies in answers for part in _parts(replies, "counters")]
        version = self.dialect.version
        return dict(count for part in parts for count in statistics.decode_counters(part, version))

    async def write_flows(self, changes: Sequence[FlowChange], *, atomically: bool) -> None:
        """Apply changes of single flows. As with `write`, some may be taken though others fail."""
        self._last_read = None
        requests = [entries.encode_flow(one, self.dialect.version) for one in changes]
        if atomically and await self._supports_bundles():
            await self._write_bundle(requests, changes.__getitem__, adds_groups=False)
        else:
            _raise_any(_refusals(changes.__getitem__, await self.connection.exchange(requests)))

    async def write(self, patch: Patch, *, atomically: bool) -> None:
        """Apply a patch. After a `RefusedError`, only reading back tells what is programmed."""
        self._last_read = None
        if not (atomically and await self._supports_bundles()):
            return await self._write_stages(patch)
        # In Python's own types: NumPy would hand the interpreter to another thread.
        changes = zip(patch.verbs.tolist(), patch.rows[:, KEY].tolist(), strict=True)
        adds_groups = any(verb == ADD and key >> KIND_SHIFT == GROUP_KIND for verb, key in changes)
        requests, subject = await self._encoded(patch), partial(_describe, patch)
        return await self._write_bundle(requests, subject, adds_groups=adds_groups)

    async def _encoded(self, patch: Patch) -> list[Request]:
        if len(patch.verbs) > _MOST_ROWS_WITHOUT_A_THREAD:
            return await _on(_ENCODER, _encode, patch, self.dialect)
        return _encode(patch, self.dialect)

    async def _write_stages(self, patch: Patch) -> None:
        refusals: list[str] = []
        missing: list[int] = []  # keys. Open vSwitch lets a bucket lead to a group that it refused.
        for whole in patch.stages():
            keys, leads_to = whole.rows[:, KEY], GROUP_KIND << KIND_SHIFT | whole.rows[:, GROUP]
            missing += keys[np.isin(leads_to, missing) & (whole.verbs != DELETE)].tolist()
            is_sent = ~np.isin(keys, missing)
            sent = Patch(whole.rows[is_sent], whole.verbs[is_sent])
            requests = await self._encoded(sent)
            with stage("send"):
                replies = await self.connection.exchange(requests)
            refusals += _refusals(partial(_describe, sent), replies)
            sent_keys = keys[is_sent & heads(keys)].tolist()
            missing += [key for key, errors in zip(sent_keys, replies, strict=True) if errors]
        _raise_any(refusals)

    async def _write_bundle(
        self, changes: list[Request], subject: Callable[[int], object], *, adds_groups: bool
    ) -> None:
        bundle = self._new_bundle()
        requests = [self._control(bundle, BundleControl.OPEN), *changes]
        commit = self._control(bundle, BundleControl.COMMIT)

        def doing(place: int) -> object:
            if place >= len(requests):
                return "commit a bundle"
            return subject(place - 1) if place else "open a bundle"

        # A change that is refused is only left out, and a commit would apply all the others. That
        # does harm if they lead to a new group, and otherwise is worth the round trip saved.
        if adds_groups:
            with stage("send"):
                replies = await self.connection.exchange(requests, bundle)
            if refusals := _refusals(doing, replies):
                await self.connection.exchange([self._control(bundle, BundleControl.DISCARD)])
                _raise_any(refusals)
            requests = []
        with stage("confirm"):
            replies = await self.connection.exchange([*requests, commit], bundle)
        _raise_any(_refusals(doing, replies))
        if not replies[-1]:
            raise RefusedError("it did not confirm a bundle")

    async def _supports_bundles(self) -> bool:
        if self._has_bundles is None:
            bundle, controls = self._new_bundle(), (BundleControl.OPEN, BundleControl.DISCARD)
            opened, _ = await self.connection.exchange(
                [self._control(bundle, control) for control in controls]
            )
            self._has_bundles = len(opened) == 1 and opened[0].kind != Kind.ERROR
        return self._has_bundles

    def _control(self, bundle: int, control: BundleControl) -> Request:
        return messages.bundle_control(bundle, control, self.dialect.version)

    def _new_bundle(self) -> int:
        self._last_bundle = (self._last_bundle + 1) % 2**32
        return self._last_bundle


def _encode(patch: Patch, dialect: Dialect) -> list[Request]:
    with stage("encode"):
        return rows.encode_patch(patch, dialect)


def _describe(patch: Patch, change: int) -> str:
    row = np.flatnonzero(heads(patch.rows[:, KEY]))[change]
    return rows.describe_change(patch.rows.item(row, KEY), patch.verbs[row])


async def _on(thread: Executor, work: Callable[..., Result], *arguments: object) -> Result:
    job = partial(copy_context().run, work, *arguments)
    return await asyncio.get_running_loop().run_in_executor(thread, job)


def _decode(
    flow_parts: list[bytes], group_parts: list[bytes], dialect: Dialect, earlier: bytes | None
) -> tuple[bytes, Contents | None]:
    """The tables' digest, and the tables unless that is the `earlier` one."""
    digest = entries.flows_digest(flow_parts, dialect.version)
    if (digest := blake2b(b"".join([digest, *group_parts])).digest()) == earlier:
        return digest, None
    return digest, rows.decode_contents(flow_parts, group_parts, dialect)


def _parts(replies: list[Reply], subject: str) -> list[bytes]:
    _raise_any(_refusals(lambda _: f"list its {subject}", [replies]))
    if not replies or any(reply.kind != Kind.MULTIPART_REPLY for reply in replies):
        raise ProtocolError(f"it did not list its {subject}")
    if messages.unpack("!2xH", replies[-1].body)[0] & 1:  # the flag for "more follows"
        raise ProtocolError(f"it did not finish listing its {subject}")
    return [reply.body[_MULTIPART_HEAD_BYTES:] for reply in replies]


def _refusals(subject: Callable[[int], object], replies: list[list[Reply]]) -> list[str]:
    return [
        f"it refused to {subject(place)}: {messages.describe_error(reply.body)}"
        for place, answers in enumerate(replies)
        for reply in answers
        if reply.kind == Kind.ERROR
    ]


def _raise_any(refusals: list[str]) -> None:
    if refusals:
        raise RefusedError(first_few(refusals, 1))
