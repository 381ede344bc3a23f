"""From probes sent and heard to findings about links, and to the cables that exist. No I/O.

Absence of evidence is not a fault. A probe counts as missed only if its switch confirmed sending
it, and the far switch later delivered a probe that it had sent to itself. Time alone never counts,
so neither a pause of the daemon nor a lost connection can condemn a link.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from geminet.network.changes import Port
from geminet.network.faults import Findings, LinkEnds

MISSES_FOR_A_FAULT = 4
_ROUNDS_FOR_PROOF = 2  # that a link is mended, or that it leads elsewhere
_SUSPECT_AFTER_MISSES = 2
_LARGE_EVERY_ROUNDS = 4
# After a miss, each round has several probes, so that congestion is not taken for a cut.
_PROBES_WHEN_IN_DOUBT = 5
FRESH_ROUNDS = 8


class _Sent(NamedTuple):
    round: int
    confirmed_at: float
    large: bool


@dataclass(slots=True)
class _Watch:
    """What probes have shown of one directed link."""

    silent: bool = False
    plugged_into: Port | None = None  # set while it is miswired
    narrow: bool = False
    unjudged: deque[_Sent] = field(default_factory=lambda: deque(maxlen=FRESH_ROUNDS))
    heard: int = 0  # the last round that arrived where it should
    heard_large: int = 0
    heard_when_judged: int = 0
    # Rounds in a row:
    misses: int = 0
    large_misses: int = 0
    arrivals: int = 0
    strays: int = 0

    @property
    def is_faulty(self) -> bool:
        return self.silent or self.plugged_into is not None


class Cabling:
    """Judges links by their probes.

    Rounds count from 1. `changed` is set whenever the findings may have.
    """

    def __init__(self, earlier: Findings) -> None:
        self.changed = False
        self._mass_silence = earlier.mass_silence
        # While that lasts: the links not heard since, and how few of them it takes to end it.
        self._unheard: set[LinkEnds] | None = None
        self._few = 0.0
        self._watches = {
            link: _Watch(link in earlier.silent, earlier.miswired.get(link), link in earlier.narrow)
            for link in (*earlier.silent, *earlier.miswired, *earlier.narrow)
        }
        self._by_port: dict[Port, LinkEnds] = {}
        self._by_target: dict[str, list[LinkEnds]] = {}
        self._watched: Set[LinkEnds] = frozenset()
        self._leads_to: dict[Port, tuple[Port, int]] = {}  # by the port sent from, with the round

    def findings(self) -> Findings:
        watches = self._watches.items()
        return Findings(
            frozenset(link for link, watch in watches if watch.silent),
            {link: watch.plugged_into for link, watch in watches if watch.plugged_into},
            frozenset(link for link, watch in watches if watch.narrow),
            self._mass_silence,
        )

    def expect(self, links: Iterable[LinkEnds]) -> None:
        """Set the topology's links. What was found about any other lapses."""
        self._watches = {link: self._watches.get(link) or _Watch() for link in links}
        self._by_port = {link.near: link for link in self._watches}
        self._by_target = defaultdict(list)
        for link in self._watches:
            self._by_target[link.target].append(link)
        self.changed = True

    def begin_round(self, watched: Set[LinkEnds], in_use: Set[LinkEnds]) -> None:
        """Begin a round. `watched` are the links whose ports are up and whose switches listen.

        A mass silence ends when its links answer or go out of use, not when nobody is listening.
        """
        for link in self._watched - watched:
            if watch := self._watches.get(link):
                watch.unjudged.clear()
                watch.misses = watch.large_misses = 0
        self._watched = watched
        if not self._mass_silence:
            return
        if self._unheard is None:  # An earlier leader found it.
            self._unheard, self._few = set(in_use), _few_among(len(in_use))
        if len(self._unheard & in_use) <= self._few:
            self._mass_silence, self._unheard, self.changed = False, None, True
            for watch in self._watches.values():  # The rest may be about to return as well.
                watch.misses = 0

    def probes_for(self, port: Port, round: int) -> list[bool]:
        """Whether each of the probes to send from a port is large."""
        link = self._by_port.get(port)
        if link is None or link not in self._watched:
            return [False]
        watch = self._watches[link]
        in_doubt = watch.misses and not watch.is_faulty and not self._mass_silence
        small = [False] * (_PROBES_WHEN_IN_DOUBT if in_doubt else 1)
        unproven = not watch.narrow and (watch.large_misses or not watch.heard_large)
        return [*small, True] if unproven or not round % _LARGE_EVERY_ROUNDS else small

    def sent(self, port: Port, round: int, confirmed_at: float, *, large: bool) -> None:
        if (link := self._by_port.get(port)) is not None and link in self._watched:
            self._watches[link].unjudged.append(_Sent(round, confirmed_at, large))

    def heard(self, source: Port, arrival: Port, round: int, *, large: bool) -> None:
        """Take in a probe. Its round counts once, where it first arrives, so replays do not."""
        link = self._by_port.get(source)
        as_expected = link is not None and link.far in (arrival, (arrival[0], 0))
        last_arrival, last_round = self._leads_to.get(source, (arrival, 0))
        if round > last_round or (as_expected and round == last_round):
            self._leads_to[source] = arrival, round
        if link is None:
            return
        watch = self._watches[link]
        if as_expected:
            if self._unheard and round > watch.heard:
                self._unheard.discard(link)
            self._arrived(watch, round, large)
        elif round > last_round:
            watch.arrivals, watch.strays = 0, watch.strays + 1 if arrival == last_arrival else 1
            if watch.strays >= _ROUNDS_FOR_PROOF and watch.plugged_into != arrival:
                watch.silent, watch.plugged_into, self.changed = False, arrival, True

    def _arrived(self, watch: _Watch, round: int, large: bool) -> None:
        if large and round > watch.heard_large:
            self.changed |= watch.narrow
            watch.heard_large, watch.large_misses, watch.narrow = round, 0, False
        if round > watch.heard:
            watch.heard = round
            watch.arrivals += 1
            watch.misses = watch.strays = 0
            if watch.is_faulty and watch.arrivals >= _ROUNDS_FOR_PROOF:
                watch.silent, watch.plugged_into, self.changed = False, None, True

    def caught_up(self, node: str, until: float) -> None:
        """Judge the links into a node, which has delivered all that was sent before `until`."""
        for link in self._by_target.get(node, ()):
            watch, due = self._watches[link], []
            while watch.unjudged and watch.unjudged[0].confirmed_at <= until:
                due.append(watch.unjudged.popleft())
            if due:
                self._judge(link, watch, due)

    def _judge(self, link: LinkEnds, watch: _Watch, due: list[_Sent]) -> None:
        """Count a miss or an arrival. However many rounds were waiting, they count as one."""
        # On a slow link, an earlier round's probe is as good as this one's.
        arrived = watch.heard >= due[-1].round or watch.heard > watch.heard_when_judged
        watch.heard_when_judged = watch.heard
        if arrived:
            watch.large_misses += any(one.large and one.round > watch.heard_large for one in due)
            if watch.large_misses >= MISSES_FOR_A_FAULT and not watch.narrow:
                watch.narrow = self.changed = True
            return
        strayed = watch.strays and self._leads_to[link.near][1] >= due[-1].round
        watch.arrivals, watch.misses = 0, 0 if strayed else watch.misses + 1
        if watch.misses >= MISSES_FOR_A_FAULT and not watch.silent and not self._mass_silence:
            if watch.is_faulty or not self._begin_mass_silence():
                watch.silent, watch.plugged_into = True, None
            self.changed = True

    def _begin_mass_silence(self) -> bool:
        """Blame the probing, not the cables, if most links are suspect. Returns whether so."""
        watches = {link: self._watches[link] for link in self._watched if link in self._watches}
        sound = {link: watch for link, watch in watches.items() if not watch.is_faulty}
        suspects = {link for link, watch in sound.items() if watch.misses >= _SUSPECT_AFTER_MISSES}
        if len(suspects) > (few := _few_among(len(sound))):
            self._mass_silence, self._unheard, self._few = True, suspects, few
        return self._mass_silence

    def arrivals(self, round: int) -> dict[Port, Port]:
        """Where each port's probes have lately arrived."""
        return {near: far for near, (far, at) in self._leads_to.items() if at >= round - 2}

    def cables(self, round: int) -> set[tuple[Port, Port]]:
        """The pairs of ports that have lately heard each other, the lesser first."""
        self._leads_to = {
            port: seen
            for port, seen in self._leads_to.items()
            if port in self._by_port or seen[1] > round - FRESH_ROUNDS
        }
        recent = self.arrivals(round)
        return {
            (near, far)
            for near, far in recent.items()
            if near[0] < far[0] and recent.get(far) == near
        }


def _few_among(links: int) -> float:
    """The most links that are not yet most of them. One cable never is."""
    return max(2, links / 2)
