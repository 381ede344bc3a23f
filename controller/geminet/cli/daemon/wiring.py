"""The one place where the daemon's parts are wired together, started and stopped."""

import asyncio
import logging
import socket
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack
from typing import Any

from geminet.api.admission import Admission
from geminet.api.forwarding import Forwarding
from geminet.api.rest.server import RestServer, make_app
from geminet.api.rpc.server import RpcServer
from geminet.daemon.addresses import Address
from geminet.daemon.inputs.classes import ClassesFile
from geminet.daemon.inputs.draining import Draining
from geminet.daemon.inputs.journal import Journal
from geminet.daemon.inputs.observations import Observations
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import Leadership, State
from geminet.daemon.inputs.store import Store
from geminet.daemon.inputs.writes import Writes
from geminet.daemon.interfaces import Driver, Source
from geminet.daemon.loop.control_loop import ControlLoop
from geminet.daemon.loop.plan_store import PlanStore
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans
from geminet.daemon.loop.replica import Elector, Replica
from geminet.daemon.metrics import Metrics
from geminet.daemon.operations.service import Service
from geminet.daemon.operations.tokens import Tokens
from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.formats.files import examine_topology, naming_file
from geminet.formats.findings import require_named_columns
from geminet.formats.topologies.reading import Reading
from geminet.learning.checkpoint import read_checkpoint
from geminet.logs import log_event
from geminet.routers.collectors import collector_for
from geminet.routers.driver import RouterDriver
from geminet.stages import recording
from geminet.storage.election import Election
from geminet.storage.record_store import RecordStores
from geminet.switches.driver import SwitchDriver
from geminet.tls import TlsFiles

GRACE_SECONDS = 2  # for requests under way
STOP_SECONDS = 5  # for the whole stop
_FORWARDED_SECONDS = 0.1  # for a write to come from a standby that has just found this leader ready

Addresses = dict[str, Address | None]


def check_exposure(settings: Settings, name: str, address: Address) -> Address:
    """Refuse an address beyond loopback that would be open to anyone.

    It is returned with a numeric host, so that what was checked is what will be bound.
    """
    address = address.resolved(name)
    if address.is_loopback or _authenticates(settings, name) or settings.allow_unauthenticated:
        return address
    means = "--openflow-ca" if name == "openflow" else "--tokens or --tls-client-ca"
    reason = f"{address} is beyond loopback, so it needs {means}, or else --allow-unauthenticated"
    raise InputError(reason, name)


def warn_of_exposure(settings: Settings, addresses: Mapping[str, Address | None]) -> None:
    for name, address in addresses.items():
        if address is None or address.is_loopback:
            continue
        if name == "bgp" and not settings.bgp_password:
            detail = "peers are known only by their addresses; --bgp-password signs their sessions"
        elif name != "bgp" and not _authenticates(settings, name):
            detail = "anyone who can reach this address can use it"
        elif name in ("rest", "grpc") and settings.tls_cert is None:
            detail = "tokens travel to this address in the clear"
        else:
            continue
        log_event("open_beyond_loopback", logging.WARNING, setting=name, detail=detail)


def _authenticates(settings: Settings, name: str) -> bool:
    if name == "openflow":
        return settings.openflow_ca is not None
    return bool(settings.tokens or settings.tls_client_ca)


class Daemon:
    """A running daemon: a replica, its drivers, and the REST and gRPC servers."""

    def __init__(
        self,
        settings: Settings,
        metrics: Metrics,
        record_stores: RecordStores | None,
        election: Election | None,
    ) -> None:
        self._settings, self._election = settings, election
        self._switches = SwitchDriver(settings, metrics.refused_switches.inc)
        self._routers = RouterDriver(settings) if settings.bgp else None
        self._collector = collector_for(settings)
        # Each is a source and a driver.
        protocols = [one for one in (settings.openflow and self._switches, self._routers) if one]
        sources = [*protocols, *filter(None, [self._collector])]
        self._replica = make_replica(
            settings, metrics, record_stores, sources, protocols, alone=election is None
        )
        self._tokens = Tokens(settings.tokens) if settings.tokens else None
        self._service = Service(self._replica, record_stores or (), self._tokens)
        self._forwarding = Forwarding(self._service, settings)
        self._admission = Admission(
            self._service, self._forwarding, self._tokens, settings.stall_limit
        )
        self._rpc = RpcServer(self._admission)
        self._ready = self._replica.control.ready
        self._tasks: list[asyncio.Task[None]] = []  # each runs for as long as the daemon does
        self._undo = AsyncExitStack()

    async def start(self) -> None:
        """Start every part, taking all ports first so that a failed start changes no state."""
        settings, undo = self._settings, self._undo
        files = settings.api_tls
        tls = files.server_context("tls_cert")
        if self._election is None:
            await self._replica.load()
        listener = undo.enter_context(
            check_exposure(settings, "rest", settings.rest).listen("rest")
        )
        rest_address = Address.of(listener)
        addresses: Addresses = {"rest": rest_address, "grpc": None, "openflow": None}
        if settings.grpc:
            addresses["grpc"] = self._rpc.bind(
                check_exposure(settings, "grpc", settings.grpc), files
            )
        if settings.openflow:
            addresses["openflow"] = await self._start_switches(settings.openflow)
        if self._routers:
            addresses["bgp"] = self._routers.start()
            undo.callback(self._routers.stop)

        await self._start_replica(rest_address, addresses["grpc"])
        if self._collector:
            self._keep_running(self._collector.run())
        if self._tokens is not None:
            self._keep_running(self._tokens.follow_file())
        app = make_app(self._admission, _answered_hosts(settings, rest_address))
        rest = RestServer(app, listener, tls, GRACE_SECONDS)
        self._tasks.append(serving := asyncio.create_task(rest.serve_until_stopped()))
        undo.push_async_callback(asyncio.wait, [serving])
        if settings.grpc:
            await self._rpc.start()
            undo.push_async_callback(self._rpc.stop, GRACE_SECONDS)
        undo.callback(rest.stop)
        spelled: dict[str, Any] = {name: each and str(each) for name, each in addresses.items()}
        log_event("listening", **spelled)
        warn_of_exposure(settings, addresses)

    async def _start_switches(self, address: Address) -> Address:
        settings, switches = self._settings, self._switches
        files = TlsFiles(settings.openflow_cert, settings.openflow_key, settings.openflow_ca)
        tls = files.server_context("openflow_cert")
        address = check_exposure(settings, "openflow", address).probed("openflow")
        with recording(self._replica.metrics.note_stage):
            port = await switches.start(address.host, address.port, tls)
        self._undo.push_async_callback(switches.stop)
        return Address(address.host, port)

    async def _start_replica(self, rest: Address, grpc: Address | None) -> None:
        """Lead, or join the election. A stop stores the plan and the history before resigning."""
        replica, settings = self._replica, self._settings
        self._keep_running(replica.state.run())
        if self._election is None:
            await replica.apply_files()
            work = replica.lead(None)
        else:
            url = f"{'https' if settings.tls_cert else 'http'}://{_advertised(settings, rest)}"
            rpc = None if grpc is None else str(_advertised(settings, grpc))
            elector = Elector(self._election, replica, url, rpc, self._forwarding.identity)
            self._ready, work = elector.ready, elector.run()
            self._undo.push_async_callback(elector.resign)
        self._undo.push_async_callback(replica.flush)
        self._keep_running(work)

    def _keep_running(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(work))
        self._undo.callback(self._tasks[-1].cancel)

    async def run_until(self, stop_asked: asyncio.Event) -> None:
        """Run until asked to stop, or until one of the daemon's tasks ends, raising its error."""
        announcer = asyncio.create_task(self._announce_readiness())
        self._undo.callback(announcer.cancel)
        awaited = [*self._tasks, asyncio.create_task(stop_asked.wait())]
        ended, _ = await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            error = task.exception()
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            if error is not None:
                raise error

    async def _announce_readiness(self) -> None:
        await self._ready.wait()
        self._service.ready = True
        await self._rpc.set_ready(True)
        log_event("ready", revision=self._replica.state.inputs.revision)

    async def stop(self) -> None:
        self._service.ready = False
        if self._election is not None and self._service.leading:
            await self._rpc.set_ready(False)
            await asyncio.sleep(_FORWARDED_SECONDS)
        self._replica.plans.close("the daemon is stopping")
        self._forwarding.stop()
        stopping = asyncio.create_task(self._undo.aclose())
        _, unfinished = await asyncio.wait([stopping], timeout=STOP_SECONDS)
        if unfinished:
            log_event("stop_cut_short", logging.WARNING, seconds=STOP_SECONDS)
        else:
            stopping.result()


def make_replica(
    settings: Settings,
    metrics: Metrics,
    record_stores: RecordStores | None,
    sources: Sequence[Source],
    drivers: Sequence[Driver],
    *,
    alone: bool,
) -> Replica:
    """Put together all of a daemon but its servers. It is `alone` if it has no standbys."""
    state_records, plan_records, history_records = record_stores or (None, None, None)
    store = Store(state_records, Inputs(mode=settings.mode))
    state = State(store, Journal(history_records), metrics, settings, Leadership(alone))
    planner, plans, plan_store = Planner(settings), Plans(), PlanStore(plan_records, settings.slots)
    writes = Writes(state, Draining(state, plans, planner), metrics, settings)
    topology_file = _topology_file(settings)
    return Replica(
        state=state,
        writes=writes,
        observations=Observations(state, writes, settings),
        planner=planner,
        control=ControlLoop(state, planner, plans, plan_store, drivers, metrics),
        plans=plans,
        plan_store=plan_store,
        metrics=metrics,
        sources=sources,
        drivers=drivers,
        topology_file=topology_file,
        classes_file=_classes_file(settings, topology_file),
        model_file=read_checkpoint(settings.model) if settings.model else None,
    )


def _topology_file(settings: Settings) -> Reading | None:
    if settings.topology is None:
        return None
    defaults = settings.topology_defaults
    reading = examine_topology(
        settings.topology,
        defaults.capacity,
        settings.format,
        discovering=defaults.discovering,
        node_order=settings.node_order,
        columns=settings.column or (),
    )
    with naming_file(settings.topology):
        require_named_columns(settings.column or (), reading.findings)
        reading.require_nodes() if defaults.discovering else reading.require_capacities()
    return reading


def _classes_file(settings: Settings, topology_file: Reading | None) -> ClassesFile | None:
    if settings.classes is None:
        return None
    is_whole = not settings.topology_defaults.discovering
    topology = topology_file.topology if topology_file and is_whole else None
    return ClassesFile.read(settings.classes, topology, settings)


def _advertised(settings: Settings, bound: Address) -> Address:
    own = socket.gethostname() if bound.is_wildcard else bound.host
    return Address(settings.advertise or own, bound.port)


def _answered_hosts(settings: Settings, rest: Address) -> list[str] | None:
    """The names that REST answers to, or None for any: beyond loopback, not all are known."""
    if settings.allowed_hosts is None and not rest.is_loopback:
        return None
    own = settings.rest.host.lower(), _advertised(settings, rest).host
    return [*(settings.allowed_hosts or ()), *own]
