"""One seeded run: a daemon, the model beside it, and what the steps have in common."""

import time
from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from tests.daemon.model import checks
from tests.daemon.model.calls import over_cli, over_grpc, over_rest
from tests.daemon.model.checks import Seen, close_to, key_of
from tests.daemon.model.model import Model
from tests.daemon.model.networks import Network

DRAIN_LIMIT = 0.9


@dataclass(frozen=True)
class Setup:
    network: Network
    steps: int
    slots: int = 256
    paths: str = "shortest"
    damping: bool = False
    holds_doubtful: bool = False
    etcd: bool = False
    restarts: int = 1  # Each takes seconds.
    dwells_on: tuple = ()  # actions

    def flags(self):
        return [
            *("--slots", self.slots, "--paths", self.paths, "--drain-limit", DRAIN_LIMIT),
            *("--flap-hold", 3600 * self.damping),
            *("--hold-doubtful", "on" if self.holds_doubtful else "off"),
        ]


class Run:
    def __init__(self, setup, cluster, folder, rng):
        self.setup, self.cluster, self.folder, self.rng = setup, cluster, folder, rng
        self.model = Model(setup.damping, setup.holds_doubtful)
        self.log = []  # the steps so far, in words
        self.tally = Counter()  # (what was done, its outcome or interface)
        self.seen = None
        self.plans = {}  # what was seen of this process's plans, and their links, by number
        self._since = {}  # by the dpid and port of each link that is out of use
        self._began = time.time()

    @property
    def daemon(self):
        return self.cluster.leader

    def chance(self, probability):
        return self.rng.random() < probability

    def routing(self):
        return self.model.routing(time.time())

    def call(self, kind, rest, rpc=None, cli=None, *, may_expect=True):
        """Make a call over one of the interfaces that offer it, most likely the least used.

        A write may name the revision that it expects, and may first be tried with a wrong one.
        """
        offered = {"rest": rest, "grpc": rpc, "cli": cli}
        interface = min(
            (name for name in offered if offered[name]),
            key=lambda name: self.tally[kind, name] + 2 * self.rng.random(),
        )
        may_expect, options = may_expect and self.seen and interface != "cli", {}
        if may_expect and self.chance(0.1 if self.tally[kind, "stale"] else 1):
            wrong = self.seen.revision + self.rng.choice((-1, 1))
            reply = self._send(interface, offered[interface], expected=wrong)
            assert not reply.ok, "it expected another revision"
            self.tally[kind, "stale"] += reply.reason == "stale_revision"
            self.unchanged()
        if may_expect and self.chance(0.2):
            options["expected"] = self.seen.revision
        reply = self._send(interface, offered[interface], **options)
        self.tally.update([(kind, "ok" if reply.ok else "refused"), (kind, interface)])
        return reply

    def _send(self, interface, arguments, **options):
        self.log.append(f"  {interface} {str(arguments)[:400]} {options or ''}")
        send = {"rest": over_rest, "grpc": over_grpc, "cli": over_cli}[interface]
        reply = send(self.daemon, *arguments, **options)
        self.log[-1] += f" -> {'ok' if reply.ok else reply.get('detail')}"
        return reply

    def unchanged(self):
        """After a refusal or a prediction: the daemon shows exactly what it did."""
        self.cluster.rest()
        now = Seen.read(self.daemon)
        if None in (now.status["mlu_if_active"], self.seen.status["mlu_if_active"]):
            self.seen.status["mlu_if_active"] = now.status["mlu_if_active"]
        assert now.status == self.seen.status
        assert now == self.seen

    def changed(self, reply=None, *, predicted=None, frozen_from=None):
        """After a change that the model has taken too: check all that the daemon shows.

        `predicted` is the summary that was foretold. In frozen mode the splits follow
        `frozen_from`, by default those in force until now.
        """
        self.cluster.rest()
        before, seen, model = self.seen, Seen.read(self.daemon), self.model
        self.log.append(f"  revision {seen.revision}, plan {seen.plan['plan_number']}")
        assert not self.cluster.errors()
        routing, slots = self.routing(), self.setup.slots
        checks.check_inputs(seen, model, time.time())
        checks.check_plan(seen, routing, model.demands(), slots)
        checks.check_interfaces_agree(self.daemon, seen)
        self._check_since(seen)
        if model.mode == "frozen":
            checks.check_frozen(frozen_from or before.splits, seen.splits, routing)
        if model.mode == "shortest":
            pairs = sorted(seen.splits)
            checks.check_shortest(seen.splits, routing, pairs[:: len(pairs) // 100 + 1], slots)
        if before:
            checks.check_changed_pairs(before, seen)
        if reply is not None:
            assert reply["revision"] == reply["plan"]["revision"] == seen.revision
            self.tally["stopgap", "ok"] += reply["plan"]["stop_reason"] == "rerouted"
            if reply["plan"]["plan_number"] == seen.plan["plan_number"]:
                assert reply["plan"]["mlu"] == seen.plan["mlu"]
        for name in {"mlu", "unroutable_demand"} & (predicted or {}).keys():
            assert seen.plan[name] == close_to(predicted[name]), f"the predicted {name}"
            self.tally["prediction", "ok"] += 1
        self.seen = seen
        self.plans[seen.plan["plan_number"]] = seen, routing

    def forget_mended(self):
        """Between writes that no check parts: a link that is back will fail with a new `since`."""
        down = {self.model.near(link) for link in self.model.links if self.model.fault(link)}
        self._since = {place: text for place, text in self._since.items() if place in down}

    def _check_since(self, seen):
        """A link's `since` is when it went out of use, whatever has befallen it after that."""
        places = {link.key: self.model.near(link) for link in self.model.links}
        since = {places[key_of(one)]: one["since"] for one in seen.status["link_faults"]}
        for place, text in since.items():
            if place in self._since:
                assert text == self._since[place], f"since, of {place}"
            else:
                assert self._began - 0.01 <= datetime.fromisoformat(text).timestamp() <= time.time()
        self._since, self._began = since, time.time()
