"""Rolls an intent out to the switches, make before break, one step at a time and with no I/O.

Every change in a step is safe whatever becomes of the others, on its own switch or elsewhere. So
switches work at their own pace, and a write that is cut short leaves no loop and no black hole. A
step's writes may also be ignored: the next step returns whatever is still to do.
"""

from collections import defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags
from geminet.switches.sync.capacity import fit, needs_of
from geminet.switches.sync.clean_up import CleanUp
from geminet.switches.sync.comparison import Comparison, Obstacles
from geminet.switches.sync.network_goal import NetworkGoal, News
from geminet.switches.tables.intent import Intent
from geminet.switches.tables.programmed import Capacity, Programmed, SwitchNumbers
from geminet.switches.tables.rows import Patch
from geminet.switches.tables.runs import flagged
from geminet.switches.tables.wiring import Port

_ANY_ROOM = Capacity()


class Standing(NamedTuple):
    """How far one switch has come."""

    urgent: bool  # traffic is waiting for a write to it
    forwarding: bool  # as the plan says
    complete: bool  # with its backup paths and spare tunnels too; it may have yet to clean up
    obstacles: Obstacles | None  # to its traffic, or else to its backup paths
    shortage: str | None  # what the traffic needs, and it has no room for
    left_out: int  # backup paths and spare tunnels that it has no room for


@dataclass(frozen=True)
class Step:
    """The outcome of one step of the rollout."""

    switches: dict[int, Standing]  # by dpid
    writes: dict[int, Patch]  # by dpid; first those with the most traffic to move
    labels: dict[int, dict[int, int]]  # all meanings, of each switch where some changed
    due: float | None  # when a further step has work even if nothing else happens
    is_urgent: bool  # and traffic is waiting for that work


class Rollout:
    """Decides each switch's next write, from the intent, the time and what is programmed."""

    _clean_up: CleanUp

    def __init__(self, labels: Mapping[int, Mapping[int, int]] | None = None) -> None:
        """`labels` are meanings from an earlier process, by dpid. What a switch holds wins."""
        self._numbers: dict[int, SwitchNumbers] = defaultdict(SwitchNumbers)
        for dpid, meanings in (labels or {}).items():
            self._numbers[dpid].labels.adopt(meanings)
            self._numbers[dpid].labels.changed = False
        self._goal: NetworkGoal | None = None
        self._epochs: dict[int, object] = {}
        self._peers: dict[Port, int] = {}  # also of links that are gone: entries may lead there
        self._usable: Set[Port] = frozenset()
        self._crowded: frozenset[int] = frozenset()
        self._fitted_for: tuple[Intent, frozenset[int]] | None = None

    def step(
        self,
        intent: Intent,
        programmed: Mapping[int, Programmed],
        down_ports: Set[Port],
        now: float,
        *,
        hurried: bool = False,
    ) -> Step:
        """Take one step. `programmed` has the intent's switches ever read, connected or not.

        A `hurried` step does only what moves traffic.
        """
        goal, layout = self._goal_for(intent, programmed, hurried), intent.layout
        news, clean_up = self._news(goal, intent, programmed, down_ports, now), self._clean_up
        if is_refitted := self._fitted_for != (intent, self._crowded) or news.surprised.any():
            rooms = [
                programmed[one].room if one in programmed else _ANY_ROOM for one in layout.dpids
            ]
            self._fitted_for, self._needs = (intent, self._crowded), needs_of(intent)
            self._fitted = fit(intent, self._needs, rooms, news.crowded)
        goal.update(intent, self._fitted, news, hurried)

        leftovers = clean_up.leftovers()
        if not hurried and clean_up.due is not None and now >= clean_up.due:
            clean_up.look(all(dpid in programmed for dpid, _ in intent.wiring.live), now)
            leftovers = clean_up.leftovers()
        if is_refitted or news.is_rewired or news.changed.any():
            clean_up.something_changed(now)
        idle = _flags(goal, {dpid for dpid, one in programmed.items() if one.pending is None})
        found = Comparison(goal, self._needs, news.blank, idle)
        writes = found.writes(leftovers, intent.plan.demands.matrix, hurried)
        if not hurried:
            goal.fabric.make_room()
        switches = self._standings(goal, found, not intent.is_hurried)

        before, busy = self._crowded, {one for one in self._crowded if one in programmed}
        self._crowded = frozenset(layout.dpids[one] for one in found.shortages).union(
            dpid for dpid in busy if programmed[dpid].pending is not None
        )
        self._goal, is_urgent = goal, before != self._crowded
        by_dpid = {layout.dpids[switch]: patch for switch, patch in writes.items()}
        due = now if is_urgent or hurried else clean_up.due
        return Step(switches, by_dpid, self._changed_labels(), due, is_urgent)

    def _goal_for(
        self, intent: Intent, programmed: Mapping[int, Programmed], hurried: bool
    ) -> NetworkGoal:
        """The last step's goal, if it still serves and no switch has overruled its numbers."""
        # Set again only on success: after a fault halfway, the next step starts afresh.
        goal, self._goal = self._goal, None
        for dpid, switch in programmed.items():
            if self._epochs.get(dpid) is not switch.epoch and self._numbers[dpid].adopt(switch):
                goal = None
        self._epochs = {dpid: switch.epoch for dpid, switch in programmed.items()}
        if (
            goal is None
            or goal.layout is not intent.layout
            or (not hurried and goal.fabric.is_cluttered)
        ):
            goal, self._fitted_for = NetworkGoal(intent.layout, self._numbers), None
            self._clean_up = CleanUp(goal.fabric, goal.numbers)
        return goal

    def _news(
        self,
        goal: NetworkGoal,
        intent: Intent,
        programmed: Mapping[int, Programmed],
        down_ports: Set[Port],
        now: float,
    ) -> News:
        if not intent.wiring.peers.items() <= self._peers.items():
            self._peers = self._peers | intent.wiring.peers
        before, self._usable = self._usable, intent.wiring.live - down_ports
        is_rewired = goal.fabric.rewire(self._peers, self._usable)
        if is_rewired and before - self._usable:
            self._clean_up.make_way(now)
        changed, surprised = goal.fabric.see(programmed)
        if surprised.any():
            self._clean_up.distrust()
        blank = _flags(goal, {dpid for dpid, one in programmed.items() if one.is_blank})
        return News(is_rewired, changed, surprised, blank, _flags(goal, self._crowded))

    def _standings(self, goal: NetworkGoal, found: Comparison, whole: bool) -> dict[int, Standing]:
        fabric, egresses, waits = goal.fabric, len(goal.layout.prefixes), goal.waits()
        paths, routes, backups = (flagged(one.pair // egresses, len(fabric.dpids)) for one in waits)
        urgent_backlog, backlog = goal.backlogs()
        forwarding = ~(found.urgent | paths | routes | urgent_backlog)
        forwarding[list(found.shortages)] = False
        complete = (
            forwarding & ~(found.unfinished | backups | backlog | goal.port_groups.waiting) & whole
        )
        columns = found.urgent, forwarding, complete, paths | routes, backups, self._fitted.left_out
        rows, standings = list(zip(*(one.tolist() for one in columns), strict=True)), {}
        for dpid in fabric.programmed:
            switch = fabric.switches[dpid]
            urgent, forwards, is_complete, is_blocked, lacks_backups, left_out = rows[switch]
            obstacles, pairs = None, range(switch * egresses, (switch + 1) * egresses)
            if is_blocked or lacks_backups:
                own = waits[:2] if is_blocked else waits[2:]
                obstacles = Obstacles(own, pairs, fabric.keys, goal.layout.dpids)
            shortage = found.shortages.get(switch)
            standings[dpid] = Standing(urgent, forwards, is_complete, obstacles, shortage, left_out)
        return standings

    def _changed_labels(self) -> dict[int, dict[int, int]]:
        changed = {}
        for dpid, numbers in self._numbers.items():
            if numbers.labels.changed:
                changed[dpid], numbers.labels.changed = numbers.labels.meanings(), False
        return changed


def _flags(goal: NetworkGoal, dpids: Set[int]) -> Flags:
    return np.array([dpid in dpids for dpid in goal.layout.dpids], bool)
