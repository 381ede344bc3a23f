"""The demo with routers: link state in and SR policies out, through a real GoBGP."""

import signal
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from geminet.cli.demo.daemon import Daemon, DemoError, running_daemon
from geminet.cli.demo.tour import say
from geminet.cli.operator.seeing import show_policies
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.sr_policies import SegmentList
from geminet.routers.lab.gobgp import running_reflector
from geminet.routers.lab.routers import LAB_AS, lab_routers, link_state_of, with_lab_segments

_REFLECTOR, _ROUTERS, _DAEMON = "127.0.0.1", "127.0.0.2", "127.0.0.3"
_DEPTH = 5
_POLICIES_SHOWN = 4


class RouterTour:
    """Starts GoBGP, a stand-in for the routers and the daemon, and plays the scenes."""

    def __init__(self, running: ExitStack, topology: Topology, demands: Demands) -> None:
        self._running, self._demands = running, demands
        self._topology = with_lab_segments(topology, _DEPTH, adjacencies=True)
        self._reflector = running.enter_context(running_reflector(_REFLECTOR, [_ROUTERS, _DAEMON]))
        self._routers = running.enter_context(
            lab_routers(self._topology, _ROUTERS, self._reflector.bgp)
        )
        self._state = running.enter_context(tempfile.TemporaryDirectory(prefix="geminet-demo-"))
        say("A real GoBGP is its route reflector. The routers are a stand-in that speaks BGP.")
        say("Starting the daemon. Its first run compiles kernels.")
        self.daemon = self._start_daemon()
        say(f"Its live map is at http://{self.daemon.addresses['rest']}/")

    def run(self) -> None:
        say("\n1. The daemon learns the network by BGP-LS")
        status = self._wait_for_links(down=0)
        say(f"It has {status['nodes']} routers and {status['links']['total']} directed links.", 3)
        pairs = [
            {"source": source, "target": target, "rate": rate}
            for source, row in zip(self._demands.node_ids, self._demands.matrix, strict=True)
            for target, rate in zip(self._demands.node_ids, row.tolist(), strict=True)
        ]
        self.daemon.request("PUT", "/v1/demands?wait=true", {"demands": pairs})
        self._show_policies()

        busiest = self.daemon.get("/v1/plan/links?limit=1")["links"][0]
        ends = {busiest["source"], busiest["target"]}
        say(f"\n2. The routers withdraw {busiest['source']} - {busiest['target']}")
        links = (replace(one, up={one.source, one.target} != ends) for one in self._topology.links)
        self._set_links(self._topology.with_links(links))
        say("\n3. It is back")
        self._set_links(self._topology)

        say("\n4. The daemon is killed, and started again")
        self._restart()
        say("\nGoBGP's own count:")
        say(self._reflector.ask("neighbor").rstrip(), 3)

    def _start_daemon(self) -> Daemon:
        own = "--bgp", f"{_DAEMON}:0", "--bgp-as", str(LAB_AS), "--bgp-id", _DAEMON
        # GoBGP drops the routers' label depth as it reflects.
        rest = "--bgp-peer", str(self._reflector.bgp), "--max-segments", str(_DEPTH)
        started = running_daemon(*own, *rest, "--state-dir", self._state, openflow=False)
        return self._running.enter_context(started)

    def _wait_for_links(self, down: int) -> Any:
        def is_planned() -> bool:
            status, total = self.daemon.get("/v1/status"), len(self._topology.links)
            is_current = status["plan"] and status["plan"]["revision"] == status["revision"]
            counts = status["links"]["total"], status["links"]["down"]
            return bool(is_current and counts == (total, down))

        self.daemon.wait_until(is_planned, "the link state")
        return self.daemon.get("/v1/status")

    def _set_links(self, topology: Topology) -> None:
        self._routers.changed_at.clear()
        started = time.perf_counter()
        self._routers.advertise(link_state_of(topology))
        self._wait_for_links(down=sum(not link.up for link in topology.links))
        self._show_policies()
        if times := self._routers.changed_at:
            milliseconds = 1000 * (times[-1] - started)
            say(f"Policies changed: {len(times)}, the last after {milliseconds:.0f} ms.", 3)

    def _show_policies(self) -> None:
        plan, policies = self.daemon.get("/v1/plan"), self.daemon.get("/v1/policies")["policies"]
        address = {node.id: node.router_id for node in self._topology.nodes}
        planned = {
            (address[one["source"]], address[one["target"]]): tuple(
                SegmentList(each["weight"], tuple(each["labels"])) for each in one["segment_lists"]
            )
            for one in policies
        }

        def have_arrived() -> bool:
            heard = self._routers.policies.values()
            return {(one.head_end, one.endpoint): one.segment_lists for one in heard} == planned

        self.daemon.wait_until(have_arrived, "GoBGP to reflect the policies")
        say(f"On ECMP alone, the busiest link would be {plan['mlu_ecmp']:.1%} full.", 3)
        say(f"With SR policies it is {plan['mlu']:.1%} full.", 3)
        say(f"No routing at all could do better than {plan['lower_bound_any_routing']:.1%}.", 3)
        say(f"Policies that the routers have heard from GoBGP: {len(policies)}, such as", 3)
        say(show_policies({"policies": policies[:_POLICIES_SHOWN]}), 5)

    def _restart(self) -> None:
        time.sleep(1)  # A plan is stored moments after it takes effect.
        before = self._routers.policies
        self.daemon.process.send_signal(signal.SIGKILL)
        self.daemon.process.wait()
        self.daemon = self._start_daemon()
        self.daemon.wait_until(
            lambda: self.daemon.get("/v1/status")["peers"][0]["advertised_revision"],
            "the session to return",
        )
        if self._routers.policies != before:
            raise DemoError("the routers' policies changed during the restart")
        say("GoBGP kept the policies meanwhile, and the routers have the same ones still.", 3)
