"""The daemon's settings: what each means, its default, and which go together."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, get_args

from geminet import logs
from geminet.daemon import setting_values as parse
from geminet.daemon.addresses import DEFAULT_REST, Address, BgpPeer, parse_host
from geminet.daemon.inputs.snapshot import Mode
from geminet.daemon.setting_sources import Setting, gather
from geminet.errors import InputError
from geminet.formats.fields import MPLS_LABELS, parse_capacity, parse_router_id
from geminet.formats.findings import NamedColumns
from geminet.formats.topologies.node_order import NODE_ORDERS
from geminet.formats.topologies.reading import TopologyDefaults, parse_format
from geminet.network.classes import TrafficClass
from geminet.network.topology import MAX_NODES
from geminet.paths.segments import DEEPEST_STACK
from geminet.paths.shortest import DEFAULT_PATHS_PER_PAIR, MAX_PATHS_PER_PAIR
from geminet.planning import objectives
from geminet.planning.policy import BASES, MODES, MOST_LISTS, MOST_PATHS, PairRule, PathPolicy
from geminet.planning.rounding import FEWEST_SLOTS, MOST_SLOTS
from geminet.planning.sr_policies import COLORS, DEFAULT_COLOR
from geminet.solver.solution import (
    DEFAULT_GAP,
    DEFAULT_TIME_LIMIT_SECONDS,
    DEVICES,
    OBJECTIVES,
    SolveOptions,
)
from geminet.storage.etcd import Endpoint, parse_endpoints
from geminet.tls import TlsFiles
from geminet.traffic.forecast import METHODS

_GRPC = Address("127.0.0.1", 50051)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The daemon's settings. An annotation gives a parser, a word for the value, and a meaning."""

    topology: Annotated[Path | None, parse.file_path, "FILE", "The topology to start with."] = None
    format: Annotated[
        str | None, parse_format, "NAME", "That file's format, where its content should not decide."
    ] = None
    column: Annotated[
        NamedColumns | None,
        parse.named_columns,
        "ROLE=NAME",
        "That file's column or key for a role, such as capacity; several with commas between.",
    ] = None
    node_order: Annotated[
        str | None,
        parse.one_of(NODE_ORDERS),
        "ORDER",
        "listed or id: the order of each new topology's nodes, and so of a matrix without names.",
    ] = None
    classes: Annotated[
        Path | None, parse.file_path, "FILE", "The classes of traffic to start with."
    ] = None
    state_dir: Annotated[
        Path | None,
        parse.file_path,
        "DIR",
        "Where inputs, models and the plan outlast a restart. Without it, in memory.",
    ] = None
    rest: Annotated[Address, Address.parse, "HOST:PORT", "Where REST and metrics listen."] = (
        DEFAULT_REST
    )
    grpc: Annotated[
        Address | None, parse.address_or_off, "HOST:PORT", "Where gRPC listens, or off."
    ] = _GRPC
    openflow: Annotated[
        Address | None,
        parse.address_or_off,
        "HOST:PORT",
        "Where switches connect. Without it, off.",
    ] = None
    bgp: Annotated[
        Address | None,
        parse.address_or_off,
        "HOST:PORT",
        "Where BGP listens. It makes igp the default base. Without it, off.",
    ] = None
    bgp_as: Annotated[int | None, parse.whole(1, 2**32 - 2), "N", "The daemon's AS number."] = None
    bgp_id: Annotated[str | None, parse_router_id, "ADDRESS", "The daemon's BGP identifier."] = None
    bgp_peer: Annotated[
        tuple[BgpPeer, ...] | None,
        parse.bgp_peers,
        "ADDRESS",
        "A peer, as ADDRESS[:PORT][@AS]; it repeats. Port 0 only waits for its call.",
    ] = None
    bgp_password: Annotated[
        Path | None,
        parse.file_path,
        "FILE",
        "Sign every session with the TCP-MD5 key in this file.",
    ] = None
    bgp_hold: Annotated[int, parse.whole(3, 65_535), "SECONDS", "The hold time to offer."] = 90
    bgp_restart: Annotated[
        int,
        parse.whole(0, 4095),
        "SECONDS",
        "How long peers are to keep the policies of a daemon that has gone.",
    ] = 300
    color: Annotated[int, parse.whole(COLORS[0], COLORS[-1]), "N", "The colour of SR policies."] = (
        DEFAULT_COLOR
    )
    preference: Annotated[
        int,
        parse.whole(0, 2**32 - 1),
        "N",
        "The preference of SR policies among a head-end's candidates.",
    ] = 200
    binding_offset: Annotated[
        int | None,
        parse.whole(1, MPLS_LABELS[-1]),
        "N",
        "Give each policy a binding SID: its endpoint's label plus N.",
    ] = None
    max_segments: Annotated[
        int,
        parse.whole(1, DEEPEST_STACK),
        "N",
        "The labels that a head-end can push, where its node does not say.",
    ] = PathPolicy.max_segments
    max_lists: Annotated[
        int, parse.whole(2, MOST_LISTS), "N", "The most segment lists in one SR policy."
    ] = PathPolicy.max_lists
    max_policies: Annotated[
        int, parse.whole(0, MAX_NODES), "N", "The most SR policies of one head-end."
    ] = PathPolicy.max_policies
    prometheus: Annotated[
        str | None, parse.web_address, "URL", "Measure traffic by polling this Prometheus."
    ] = None
    prometheus_query: Annotated[
        str | None, parse.words, "QUERY", "Its query, which gives one rate for each pair."
    ] = None
    prometheus_source: Annotated[
        str, parse.words, "LABEL", "The label that names a pair's source."
    ] = "source"
    prometheus_target: Annotated[
        str, parse.words, "LABEL", "The label that names a pair's target."
    ] = "target"
    prometheus_unit: Annotated[
        str, parse.rate_unit, "UNIT", "The unit of the query's values, such as bytes/s."
    ] = "bit/s"
    prometheus_token: Annotated[
        Path | None, parse.file_path, "FILE", "Show Prometheus the bearer token in this file."
    ] = None
    pmacct: Annotated[
        Path | None,
        parse.file_path,
        "PATH",
        "Measure traffic from this file, or folder, of pmacct's print plugin.",
    ] = None
    collect_interval: Annotated[
        float,
        parse.positive,
        "SECONDS",
        "How often to poll Prometheus; or pmacct's print_refresh_time.",
    ] = 60.0
    alias: Annotated[
        tuple[tuple[str, str], ...] | None,
        parse.aliases,
        "NAME=NODE",
        "A collector's name or address for a node; it repeats.",
    ] = None
    model: Annotated[Path | None, parse.file_path, "FILE", "A checkpoint to add and activate."] = (
        None
    )
    mode: Annotated[
        Mode,
        parse.mode_name,
        "MODE",
        "The mode of a first start: active, shadow, frozen or shortest.",
    ] = Mode.ACTIVE
    drain_limit: Annotated[
        float,
        parse.number,
        "MLU",
        "Refuse a drain that would push the MLU up past this, unless forced.",
    ] = 1.0
    stale_after: Annotated[
        float,
        parse.number,
        "SECONDS",
        "Flag the traffic when no matrix has come for so long; 0 never.",
    ] = 1800.0
    hold_doubtful: Annotated[
        bool,
        parse.on_or_off,
        "[on|off]",
        "Hold a doubtful topology or matrix until it is confirmed.",
    ] = False
    forecast: Annotated[
        str,
        parse.one_of(METHODS),
        "METHOD",
        "Forecast from measurements: last, average or regression.",
    ] = "last"
    robust: Annotated[
        float | None, parse.strength, "[STRENGTH]", "Hedge bursty pairs: on, off or a strength."
    ] = None
    objective: Annotated[
        str,
        parse.one_of(OBJECTIVES),
        "GOAL",
        "mlu, or throughput to work out the most traffic that fits.",
    ] = SolveOptions.objective
    min_share: Annotated[
        float,
        parse.number,
        "SHARE",
        "For throughput, admit this share of every pair's demand before any pair gets more.",
    ] = SolveOptions.min_share
    protect: Annotated[
        float | None,
        parse.number,
        "S",
        "Give up at most this share of the MLU to lower the worst MLU just after a failure.",
    ] = None
    gap: Annotated[
        float, parse.number, "G", "Solve until the MLU is at most (1 + G) x the lower bound."
    ] = DEFAULT_GAP
    iterations: Annotated[
        int | None,
        parse.whole(0, 1_000_000),
        "N",
        "Run at most N learned updates, and nothing else.",
    ] = None
    time_limit: Annotated[
        float,
        parse.number,
        "SECONDS",
        "After this long, a solve ends with the best plan that it has.",
    ] = DEFAULT_TIME_LIMIT_SECONDS
    paths: Annotated[
        str, parse.one_of(MODES), "MODE", "shortest, or adaptive to seek better paths when idle."
    ] = "shortest"
    path_gain: Annotated[
        float,
        parse.number,
        "G",
        "Install adaptive paths only if they lower the MLU by this fraction.",
    ] = 0.01
    max_stretch: Annotated[
        float | None, parse.stretch, "S", "Use no path longer than S times its pair's shortest."
    ] = None
    paths_per_pair: Annotated[
        int, parse.whole(1, MAX_PATHS_PER_PAIR), "K", "How many candidate paths a pair has at most."
    ] = DEFAULT_PATHS_PER_PAIR
    max_paths: Annotated[
        int | None,
        parse.whole(1, MOST_PATHS),
        "M",
        "With adaptive paths, how many a pair may have if it needs more than K.",
    ] = None
    base: Annotated[
        str,
        parse.one_of(BASES),
        "BASE",
        "none, or igp to leave traffic on ECMP unless it is steered.",
    ] = "none"
    max_steered: Annotated[
        int | None, parse.whole(0, 16_000_000), "N", "With the base igp, steer at most N pairs."
    ] = None
    slots: Annotated[
        int,
        parse.whole(FEWEST_SLOTS, MOST_SLOTS),
        "N",
        "Round ratios to multiples of 1 / N: 4 to 256.",
    ] = MOST_SLOTS
    update_headroom: Annotated[
        float,
        parse.number,
        "SHARE",
        "Change plans in steps if a mix of the old and the new could overload a link, and pass "
        "both plans' MLU by more than this share.",
    ] = 0.05
    transit_repair: Annotated[
        bool,
        parse.on_or_off,
        "[on|off]",
        "Let the switch before a cut send traffic round it, under a second label.",
    ] = True
    flap_hold: Annotated[
        float,
        parse.number,
        "SECONDS",
        "How long a flapping link first waits to return; 0 for no wait.",
    ] = 5.0
    measure: Annotated[
        float, parse.number, "SECONDS", "Measure traffic from the switches this often; 0 for never."
    ] = 0.0
    probe_interval: Annotated[
        float,
        parse.probe_interval,
        "SECONDS",
        "Probe each link this often, from 0.1 up; 0 for never. Four misses make it silent.",
    ] = 0.5
    discover: Annotated[
        bool, parse.on_or_off, "[on|off]", "Learn links, ports and speeds from the switches."
    ] = False
    hosts_per_port: Annotated[
        int, parse.whole(1, 65_536), "N", "The most hosts to learn behind one port."
    ] = 4096
    device: Annotated[str, parse.one_of(DEVICES), "DEVICE", "Solve on auto, cpu or cuda."] = "auto"
    default_capacity: Annotated[
        float | None,
        parse_capacity,
        "RATE",
        "The capacity of links that have none, such as 10Gbps.",
    ] = None
    tokens: Annotated[
        Path | None, parse.file_path, "FILE", "Demand of clients a token that this file lists."
    ] = None
    tls_cert: Annotated[Path | None, parse.file_path, "FILE", "Serve REST and gRPC over TLS."] = (
        None
    )
    tls_key: Annotated[Path | None, parse.file_path, "FILE", "That certificate's key."] = None
    tls_client_ca: Annotated[
        Path | None, parse.file_path, "FILE", "Demand of clients a certificate by this authority."
    ] = None
    tls_client_cert: Annotated[
        Path | None,
        parse.file_path,
        "FILE",
        "One by that authority, for a standby and for geminet health to show. Else --tls-cert.",
    ] = None
    tls_client_key: Annotated[Path | None, parse.file_path, "FILE", "That certificate's key."] = (
        None
    )
    openflow_cert: Annotated[Path | None, parse.file_path, "FILE", "Serve OpenFlow over TLS."] = (
        None
    )
    openflow_key: Annotated[Path | None, parse.file_path, "FILE", "That certificate's key."] = None
    openflow_ca: Annotated[
        Path | None,
        parse.file_path,
        "FILE",
        "Demand of switches a certificate by this authority.",
    ] = None
    allowed_hosts: Annotated[
        tuple[str, ...] | None,
        parse.host_names,
        "NAMES",
        "Names that REST answers to, beside loopback's.",
    ] = None
    allow_unauthenticated: Annotated[
        bool, parse.on_or_off, "[on|off]", "Listen beyond loopback even with no authentication."
    ] = False
    stall_limit: Annotated[
        float, parse.positive, "SECONDS", "Drop a client that neither reads nor sends for so long."
    ] = 30.0
    etcd: Annotated[
        tuple[Endpoint, ...] | None,
        parse_endpoints,
        "URLS",
        "Elect a leader, and keep state, in etcd.",
    ] = None
    etcd_prefix: Annotated[str, parse.key_prefix, "KEY", "Where in etcd; one for each network."] = (
        "/geminet"
    )
    etcd_ca: Annotated[
        Path | None, parse.file_path, "FILE", "The authority of etcd's certificate."
    ] = None
    etcd_cert: Annotated[
        Path | None, parse.file_path, "FILE", "The certificate to show to etcd."
    ] = None
    etcd_key: Annotated[Path | None, parse.file_path, "FILE", "That certificate's key."] = None
    lease: Annotated[
        int, parse.whole(2, 3600), "SECONDS", "How long a silent leader stays the leader."
    ] = 3
    advertise: Annotated[
        str | None, parse_host, "HOST", "The name by which standbys reach this daemon as leader."
    ] = None
    log_level: Annotated[
        str, parse.one_of(logs.LEVELS), "LEVEL", "The least to log: debug, info, warning or error."
    ] = "info"
    log_format: Annotated[str, parse.one_of(logs.FORMATS), "FORMAT", "Either json or text."] = (
        "json"
    )

    @property
    def programs_devices(self) -> bool:
        """Whether switches are programmed, which need backup paths."""
        return self.openflow is not None

    @property
    def api_tls(self) -> TlsFiles:
        return TlsFiles(self.tls_cert, self.tls_key, self.tls_client_ca)

    @property
    def topology_defaults(self) -> TopologyDefaults:
        # Under BGP the default comes last, after what routers advertise.
        capacity = None if self.bgp else self.default_capacity
        return TopologyDefaults(capacity, self.discover or bool(self.bgp), self.node_order)

    def path_policy(self, rules: tuple[PairRule, ...] = ()) -> PathPolicy:
        # A pair's traffic goes out in whole slots, so it can use no more paths than those.
        most = self.max_paths and min(self.max_paths, max(self.slots, self.paths_per_pair))
        return PathPolicy(
            mode=self.paths,
            paths_per_pair=self.paths_per_pair,
            max_stretch=self.max_stretch,
            rules=rules,
            max_paths=most,
            base=self.base,
            max_steered=self.max_steered,
            max_segments=self.max_segments,
            max_lists=self.max_lists,
            max_policies=self.max_policies,
        )

    def check_planning(self, classes: tuple[TrafficClass, ...] = ()) -> None:
        """Refuse settings that cannot be planned by together, and name the flag at fault."""
        try:
            policy, options = replace(self.path_policy(), classes=classes), self.solve_options
            policy.check_options(self.iterations, self.robust)
            objectives.check_supported(policy, options)
        except InputError as error:
            setting = SETTINGS.get(error.field)
            raise InputError(error.reason, setting.flag if setting else error.field) from None

    def check_classes(self, classes: tuple[TrafficClass, ...]) -> None:
        """Refuse classes that these settings could not plan for, or the drivers not tell apart."""
        self.check_planning(classes)
        for place, one in enumerate(classes):
            field = f"classes[{place}]"
            if self.openflow and not one.dscp:
                reason = f"is needed with --openflow, or switches could not tell {one.name} apart"
                raise InputError(reason, f"{field}.dscp")
            if self.bgp and one.color is None:
                reason = f"is needed with --bgp, or routers could not tell {one.name} apart"
                raise InputError(reason, f"{field}.color")
            if self.bgp and one.color == self.color:
                reason = f"{one.color} is that of the class default, which --color sets"
                raise InputError(reason, f"{field}.color")

    @property
    def solve_options(self) -> SolveOptions:
        return SolveOptions(
            gap=self.gap,
            iterations=self.iterations,
            time_limit_seconds=self.time_limit,
            device=self.device,
            objective=self.objective,
            min_share=self.min_share,
            protect=self.protect,
        )


SETTINGS = {
    each.name: Setting(each.name, each.default, *get_args(each.type)[1:])
    for each in fields(Settings)
}


def load_settings(flags: Mapping[str, Any], environment: Mapping[str, str]) -> Settings:
    """Gather every setting, as `gather` does, and check that they go together."""
    values = gather(SETTINGS, flags, environment)
    if values.get("bgp"):
        values.setdefault("base", "igp")
    settings = Settings(**values)
    settings.check_planning()
    return settings
