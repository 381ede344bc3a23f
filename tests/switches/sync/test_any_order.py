"""Link events, plans, disconnections, restarts and partial writes, in any order."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from itertools import permutations, product
from unittest import mock

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

import geminet
from geminet.network.classes import TrafficClass
from geminet.switches.sync import fabric
from geminet.switches.sync.clean_up import DRAIN_SECONDS
from geminet.switches.tables import intent, programmed
from geminet.switches.tables.entries import FAILOVER_GROUP
from geminet.switches.tables.programmed import Capacity
from tests.switches.plans import LADDER, network, with_classes, with_links
from tests.switches.simulator import Simulator

TOPOLOGY = network(f"{LADDER} be2")
NAMES = st.sampled_from(TOPOLOGY.node_ids)
CABLES = TOPOLOGY.links[::2]
SEEDS = st.integers(0, 2**16)
CLASSES = TrafficClass("voice", (46,)), TrafficClass("video", (10, 12))


def ends(link):
    return frozenset({(link.source, link.source_port), (link.target, link.target_port)})


@cache
def solved(down):
    topology = with_links(TOPOLOGY, lambda link: {"up": ends(link) not in down})
    return geminet.solve(topology, np.ones((5, 5)), iterations=0)


def random_ratios(plan, rng):
    """One or two of each pair's paths, in quarters."""
    ratios = np.zeros_like(plan.pair_ratios())
    for source, target in zip(*plan.connected_pairs(), strict=True):
        count = len(plan.splits(*(TOPOLOGY.node_ids[end] for end in (source, target))))
        np.add.at(ratios[target, source], rng.integers(count, size=2), [0.25, 0.75])
    return ratios


class AnyOrder(RuleBasedStateMachine):
    """After every single change on a switch, no pair loops or loses traffic.

    A cut cable or a restarted switch does lose traffic. So a pair is judged on the tables alone,
    as if all cables were whole, and is excused from a restart until it has first recovered.
    """

    tight = Capacity({0: 28}, {FAILOVER_GROUP: 6})

    def __init__(self):
        super().__init__()
        # So few that labels collide, and are used again soon after their release.
        self._patches = ExitStack()
        self._patches.enter_context(mock.patch.object(programmed, "LABELS", range(100, 200)))
        # So little room for what is no longer used that everything is often numbered afresh.
        self._patches.enter_context(mock.patch.object(fabric, "_SPARE_ENTRIES", 10))
        self._patches.enter_context(
            mock.patch.multiple(intent, _SPARE_TUNNELS=0, _MOST_TUNNELS_PER_USED=1.5)
        )
        self.plan, self.restarted = None, False

    @initialize(seed=SEEDS, small=st.sets(NAMES, max_size=1))
    def install(self, seed, small):
        self.rng, self.down, self.excused = np.random.default_rng(seed), frozenset(), set()
        self.simulator = Simulator(TOPOLOGY)
        self.simulator.capacity |= dict.fromkeys(small, self.tight)
        self.replan(every_pair=True)
        self.simulator.connect().install(self.plan)
        self.check()

    @rule(cable=st.sampled_from(CABLES), heard=st.booleans(), cut=st.booleans())
    def toggle_link(self, cable, heard, cut):
        """It is cut, or only declared down. Two may be down at once, if no node is cut off."""
        down = self.down ^ {ends(cable)}
        if len(down) <= 2 and len(solved(down).connected_pairs()[0]) == 20:
            self.down = down
            self.simulator.set_cable(cable, up=not (cut and ends(cable) in down))
            if heard:
                self.replan(every_pair=False)
            self.work(8)

    @rule(every_pair=st.booleans())
    def replan(self, every_pair):
        plan = solved(self.down)
        ratios = random_ratios(plan, self.rng)
        if not every_pair and self.plan.paths is plan.paths:
            ratios = np.where(self.rng.random((5, 5, 1)) < 0.2, ratios, self.plan.pair_ratios())
        self.plan = plan.with_ratios(ratios)
        self.simulator.set_plan(self.plan, hurried=self.rng.random() < 0.5)

    @rule(name=NAMES)
    def disconnect(self, name):
        self.simulator.disconnect(name)

    @rule(names=st.sets(NAMES, min_size=1))
    def connect(self, names):
        self.simulator.connect(*sorted(names))
        self.work(8)

    @rule(names=st.sets(NAMES))
    def restart_controller(self, names):
        self.simulator.restart_controller()
        self.simulator.set_plan(self.plan)
        for name in sorted(names):
            self.simulator.connect(name)

    @rule(name=NAMES)
    def restart_switch(self, name):
        self.simulator.restart_switch(name)
        self.restarted, self.excused = True, set(permutations(TOPOLOGY.node_ids, 2))

    @rule(drains=st.sampled_from([0.3, 1.0]))
    def wait(self, drains):
        for _ in range(2):
            self.simulator.now += drains * DRAIN_SECONDS
            self.work(8)

    @rule(changes=st.sampled_from([3, 20, 60]))
    def work(self, changes):
        simulator = self.simulator
        for _ in range(changes):
            simulator.step(hurried=self.rng.random() < 0.5)
            if not simulator.writes:
                return
            before = simulator.label_meanings()
            simulator.apply_one(str(self.rng.choice(sorted(simulator.writes))), self.rng)
            after = simulator.label_meanings()
            assert all(after.get(key, cookie) == cookie for key, cookie in before.items())
            self.check()

    def check(self):
        simulator = self.simulator
        cut, simulator.cut = simulator.cut, set()
        pairs = permutations(TOPOLOGY.node_ids, 2)
        losing = {pair for pair in pairs if self.loses(pair)}
        assert losing <= self.excused
        if self.excused and not self._believes_in_lost_tables():
            self.excused = losing
        if not self.restarted:
            self._check_backups()
        simulator.cut = cut

    def loses(self, pair):
        return "lost" in self.simulator.split(*pair)

    def _believes_in_lost_tables(self):
        """Until a restarted switch has been read, the controller may send more traffic there."""
        return self.simulator.connected != set(TOPOLOGY.node_ids) or bool(self.simulator.writes)

    def _check_backups(self):
        """Whatever a switch fails over to arrives too, or is dropped at the cut."""
        link = TOPOLOGY.links[self.rng.integers(len(TOPOLOGY.links))]
        self.simulator.cut = {(link.source, link.source_port)}
        for source, target in product({link.source, "a"}, TOPOLOGY.nodes):
            for outcome in self.simulator.outcomes(source, target.prefixes[0].prefix[1]):
                assert outcome.delivered or outcome.path[-1] == link.source

    def teardown(self):
        """In the end, the switches hold what a first installation would have given them."""
        try:
            if self.plan is not None:
                self._compare_with_a_fresh_start()
        finally:
            self._patches.close()

    def _compare_with_a_fresh_start(self):
        self.replan(every_pair=False)
        simulator, fresh = self.simulator, Simulator(TOPOLOGY)
        fresh.capacity, fresh.cut = simulator.capacity, simulator.cut
        for each in simulator, fresh:
            each.connect().install(self.plan)
            assert each.complete() == set(TOPOLOGY.node_ids)
            each.assert_nothing_is_lost()
        assert sorted(simulator.label_meanings().values()) == sorted(
            fresh.label_meanings().values()
        )
        for name, target in permutations(TOPOLOGY.node_ids, 2):
            assert simulator.split(name, target) == fresh.split(name, target)
            assert len(simulator.tables[name].groups) == len(fresh.tables[name].groups)
        simulator.restart_controller()
        assert simulator.connect().install(self.plan) == 0


class AnyOrderOnEcmp(AnyOrder):
    """The same with ECMP as the base, where steered pairs come and go."""

    @rule(every_pair=st.booleans())
    def replan(self, every_pair):
        matrix = self.rng.exponential(size=(5, 5)) ** 3 * (every_pair or self.rng.integers(2))
        plan = geminet.solve(solved(self.down).topology, matrix, base="igp", gap=0.2)
        self.plan = replace(plan, steering=plan.steering.in_slots(4))
        self.simulator.set_plan(self.plan, hurried=self.rng.random() < 0.5)


class AnyOrderWithClasses(AnyOrder):
    """The same where classes come and go, each with its own ratios."""

    tight = Capacity({0: 28 + 3 * 4 + 8}, {FAILOVER_GROUP: 6})  # for their routes and paths

    @rule(every_pair=st.booleans())
    def replan(self, every_pair):
        plan, chosen = solved(self.down), CLASSES[self.rng.integers(2) :][: self.rng.integers(3)]
        own = {one: plan.with_ratios(random_ratios(plan, self.rng)) for one in chosen}
        self.plan = with_classes(plan.with_ratios(random_ratios(plan, self.rng)), own)
        self.simulator.set_plan(self.plan, hurried=self.rng.random() < 0.5)

    def loses(self, pair):
        return any("lost" in self.simulator.split(*pair, dscp) for dscp in (0, 46, 10))


TestAnyOrder, TestAnyOrderOnEcmp = AnyOrder.TestCase, AnyOrderOnEcmp.TestCase
TestAnyOrder.settings = TestAnyOrderOnEcmp.settings = settings(
    max_examples=settings().max_examples // 3, stateful_step_count=25
)
TestAnyOrderWithClasses = AnyOrderWithClasses.TestCase
TestAnyOrderWithClasses.settings = settings(
    max_examples=settings().max_examples // 6, stateful_step_count=25
)
