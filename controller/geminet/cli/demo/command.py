"""`geminet demo`: the real daemon on a built-in backbone, through failures and back."""

import argparse
import json
import shlex
import signal
import sys
import time
from contextlib import ExitStack, suppress
from typing import NoReturn

from geminet.cli.demo.backbone import backbone, traffic
from geminet.cli.demo.daemon import Daemon, DemoError, running_daemon
from geminet.cli.demo.hosts import HostTour
from geminet.cli.demo.tour import PacketTour, Tour, say
from geminet.cli.terminal import printable
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.switches.lab.namespaces import why_no_namespaces
from geminet.switches.lab.network import Lab, running_lab
from geminet.switches.lab.ovs import LabError, is_installed
from geminet.switches.lab.wired import WiredLab, wired_lab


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
            lab = None if arguments.no_switches else _start_lab(running, arguments.no_hosts)
            say("Starting the daemon. Its first run compiles kernels, which takes a minute or so.")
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
    except (DemoError, LabError) as error:
        print(f"geminet: error: {printable(str(error))}", file=sys.stderr)
        return 1
    return 0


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
