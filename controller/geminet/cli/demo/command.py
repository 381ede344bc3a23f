"""`geminet demo`: the real daemon on a built-in backbone, through failures and back."""

import argparse
import json
import shlex
import signal
import sys
import time
from contextlib import ExitStack, suppress
from typing import NoReturn

import numpy as np

from geminet.cli.demo.daemon import Daemon, DemoError, running_daemon
from geminet.cli.demo.router_tour import RouterTour
from geminet.cli.demo.tour import HostTour, PacketTour, Tour, say
from geminet.cli.terminal import printable
from geminet.formats.topologies.node_link import topology_from_document
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.routers.lab.gobgp import GobgpError
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.namespaces import why_no_namespaces
from geminet.switches.lab.network import Lab, running_lab
from geminet.switches.lab.ovs import LabError, is_installed
from geminet.switches.lab.wired import WiredLab, wired_lab
from geminet.traffic.gravity import gravity_matrix

# The cities are real; the links, capacities and traffic are made up.
# Ends, Gbit/s, and kilometres of fibre, which is the metric.
_CABLES = [
    ("Seattle", "San Jose", 400, 1350),
    ("Seattle", "Denver", 200, 2000),
    ("Seattle", "Minneapolis", 200, 2650),
    ("San Jose", "Los Angeles", 400, 550),
    ("San Jose", "Denver", 400, 1950),
    ("Los Angeles", "Phoenix", 400, 600),
    ("Phoenix", "Denver", 200, 1300),
    ("Phoenix", "Dallas", 400, 1700),
    ("Denver", "Dallas", 200, 1250),
    ("Denver", "Chicago", 400, 1600),
    ("Minneapolis", "Chicago", 200, 650),
    ("Dallas", "Chicago", 200, 1500),
    ("Dallas", "Houston", 400, 400),
    ("Dallas", "Atlanta", 400, 1250),
    ("Houston", "Miami", 200, 1900),
    ("Chicago", "Atlanta", 200, 1150),
    ("Chicago", "Toronto", 200, 850),
    ("Chicago", "Ashburn", 400, 1100),
    ("Atlanta", "Miami", 200, 1050),
    ("Atlanta", "Ashburn", 400, 1000),
    ("Toronto", "New York", 200, 800),
    ("Ashburn", "New York", 400, 400),
]
# Degrees north and east.
_CITIES = {
    "Seattle": (47.6, -122.3),
    "San Jose": (37.3, -121.9),
    "Denver": (39.7, -105.0),
    "Minneapolis": (45.0, -93.3),
    "Los Angeles": (34.1, -118.2),
    "Phoenix": (33.4, -112.1),
    "Dallas": (32.8, -96.8),
    "Chicago": (41.9, -87.6),
    "Houston": (29.8, -95.4),
    "Atlanta": (33.7, -84.4),
    "Miami": (25.8, -80.2),
    "Toronto": (43.7, -79.4),
    "Ashburn": (39.0, -77.5),
    "New York": (40.7, -74.0),
}
_TOTAL_TRAFFIC = 2.3e12
_TRAFFIC_SEED = 0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep-running", action="store_true", help="leave the daemon up until Ctrl-C"
    )
    parser.add_argument(
        "--no-switches", action="store_true", help="do without Open vSwitch even if it is installed"
    )
    parser.add_argument(
        "--no-hosts", action="store_true", help="do without Linux hosts even as root"
    )
    parser.add_argument(
        "--routers", action="store_true", help="steer routers through a real GoBGP, not switches"
    )


def run(arguments: argparse.Namespace) -> int:
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, _unwind)
    topology = backbone(gateways=False)
    demands = Demands.from_matrix(topology, traffic(topology))
    say(
        f"A made-up backbone of {len(topology.nodes)} cities and {len(topology.links) // 2} links "
        f"carries {format_rate(demands.matrix.sum())}."
    )
    try:
        with ExitStack() as running:
            if arguments.routers:
                _show_routers(running, topology, demands, arguments.keep_running)
                return 0
            lab = None if arguments.no_switches else _start_lab(running, arguments.no_hosts)
            say("Starting the daemon. Its first run compiles kernels.")
            settings = ["--discover"] if isinstance(lab, WiredLab) else []
            daemon = running.enter_context(running_daemon(*settings, openflow=lab is not None))
            say(f"Its live map is at http://{daemon.addresses['rest']}/")
            if lab is None:
                Tour(topology, demands, daemon).run()
            elif isinstance(lab, WiredLab):
                HostTour(lab, demands, daemon).run()
            else:
                PacketTour(lab, demands, daemon).run()
            if arguments.keep_running:
                _keep_running(daemon, topology, lab)
            else:
                say("\nTo keep the map and try the controls yourself: geminet demo --keep-running")
    except (DemoError, GobgpError, LabError) as error:
        print(f"geminet: error: {printable(str(error))}", file=sys.stderr)
        return 1
    return 0


def _show_routers(running: ExitStack, topology: Topology, demands: Demands, keep: bool) -> None:
    tour = RouterTour(running, topology, demands)
    tour.run()
    if keep:
        _keep_running(tour.daemon, topology, None)


def _unwind(number: int, frame: object) -> NoReturn:
    """Exit by an exception, since the signal's default action would skip the clean-up."""
    raise SystemExit(128 + number)


def _start_lab(running: ExitStack, no_hosts: bool) -> Lab | WiredLab | None:
    """Start the most realistic lab that this machine allows, if any."""
    if not is_installed():
        say("Open vSwitch is not installed, so no packets are sent (package: openvswitch-switch).")
        return None
    why = "--no-hosts was given" if no_hosts else why_no_namespaces()
    if why is None:
        try:
            wired = running.enter_context(wired_lab(backbone(gateways=True)))
        except (LabError, OSError) as error:
            why = printable(str(error))
        else:
            say("Each city is a real Open vSwitch bridge, with an ordinary Linux host behind it.")
            return wired
    try:
        lab = running.enter_context(running_lab(backbone(gateways=False)))
    except (LabError, OSError) as error:
        say(f"Open vSwitch did not start, so no packets are sent: {printable(str(error))}")
        return None
    say("Each city is a real Open vSwitch bridge, programmed over OpenFlow.")
    say(f"There are no Linux hosts behind them: {why}.")
    return lab


def _keep_running(daemon: Daemon, topology: Topology, lab: Lab | WiredLab | None) -> None:
    rest, link = f"http://{daemon.addresses['rest']}", topology.links[0]
    change = json.dumps({"links": [{"source": link.source, "target": link.target, "up": False}]})
    openflow = daemon.addresses["openflow"]
    lines = [
        f"REST {rest}, gRPC {daemon.addresses['grpc']}"
        + (f", OpenFlow {openflow}" if openflow else ""),
        f"Map  {rest}/",
        f"Log  {daemon.log}",
        "",
        f"geminet status --rest {daemon.addresses['rest']}",
        f"curl {rest}/v1/plan",
        f"curl '{rest}/v1/plan/splits?source=Seattle&target=Miami'",
        f"curl -X PATCH '{rest}/v1/links?wait=true' -H 'Content-Type: application/json' \\",
        f"     -d {shlex.quote(change)}",
        *([f"curl {rest}/v1/switches"] if openflow else []),
        *([f"curl {rest}/v1/policies"] if "bgp" in daemon.addresses else []),
        f"curl {rest}/metrics",
    ]
    if isinstance(lab, WiredLab):
        ping = [*lab.hosts["Seattle"].enter, "ping", str(lab.hosts["Miami"].addresses[4])]
        lines.append(f"{shlex.join(ping)}   # from Seattle's host to Miami's")
    with suppress(KeyboardInterrupt):
        say("\nThe daemon is yours to try:")
        say("\n".join(lines), 3)
        say("\nCtrl-C stops it.")
        while True:
            daemon.require_alive()
            time.sleep(0.5)


def backbone(*, gateways: bool) -> Topology:
    edges = [
        {"source": source, "target": target, "capacity": gigabits * 1e9, "metric": kilometres}
        for source, target, gigabits, kilometres in _CABLES
    ]
    nodes = [{"id": city, "latitude": y, "longitude": x} for city, (y, x) in _CITIES.items()]
    topology = topology_from_document({"nodes": nodes, "edges": edges})
    return with_lab_addresses(topology, gateways=gateways)


def traffic(topology: Topology) -> Floats:
    matrix = gravity_matrix(topology, np.random.default_rng(_TRAFFIC_SEED))
    return np.asarray(matrix * (_TOTAL_TRAFFIC / matrix.sum()))
