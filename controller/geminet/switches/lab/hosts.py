"""Stand-ins for hosts, which put packets into the bridges' edge ports and see where they end."""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

from geminet.switches.lab.packets import Packet, serial_of
from geminet.switches.lab.sockets import PortSockets

# A dummy port queues 100 packets and drops the rest, so fewer are ever under way.
_WINDOW = 64
_LOST_AFTER_SECONDS = 1.0


@dataclass(frozen=True)
class Arrival:
    """A frame, and the edge port that it came out of."""

    node: str
    port: int
    frame: bytes


class Hosts:
    """Sends numbered packets into the edge ports, and collects them as they come out."""

    def __init__(self) -> None:
        self.sockets = PortSockets()
        self._serial = 0

    def send(self, packets: Sequence[Packet], patience_seconds: float) -> list[Arrival | None]:
        """Send packets and return where each came out, or None after so long a silence."""
        first, self._serial = self._serial, self._serial + len(packets)
        arrivals: list[Arrival | None] = [None] * len(packets)
        under_way: set[int] = set()
        sent = 0
        while sent < len(packets) or under_way:
            while sent < len(packets) and len(under_way) < _WINDOW:
                self._transmit(packets[sent], first + sent)
                under_way.add(sent)
                sent += 1
            ready = self.sockets.receive(patience_seconds)
            if not ready:
                under_way.clear()
            for end, frames in ready:
                for arrival in (Arrival(*end, frame) for frame in frames):
                    if 0 <= (place := serial_of(arrival.frame) - first) < len(packets):
                        arrivals[place] = arrival
                        under_way.discard(place)
        return arrivals

    def stream(
        self, packets: Sequence[Packet], per_second: float, stop: threading.Event
    ) -> Iterator[tuple[Packet, Arrival | None]]:
        """Send the packets round and round until `stop`, and yield each with where it came out.

        When the switches stall, so does the stream: a full queue must not pass for a loss. Only
        after a long silence are the packets under way taken to be lost.
        """
        under_way: dict[int, Packet] = {}
        last_arrived, turn = self._serial - 1, cycle(packets)
        due = time.monotonic()
        while under_way or not stop.is_set():
            now = time.monotonic()
            sending = not stop.is_set() and self._serial - last_arrived <= _WINDOW
            if sending and now >= due:
                under_way[self._serial] = packet = next(turn)
                self._transmit(packet, self._serial)
                self._serial += 1
                due = max(due, now - 1 / per_second) + 1 / per_second
            ready = self.sockets.receive(max(0, due - now) if sending else _LOST_AFTER_SECONDS)
            for end, frames in ready:
                for arrival in (Arrival(*end, frame) for frame in frames):
                    if (serial := serial_of(arrival.frame)) in under_way:
                        last_arrived = max(last_arrived, serial)
                        yield under_way.pop(serial), arrival
            if not ready and not sending:
                last_arrived = self._serial - 1
                if stop.is_set():
                    yield from ((packet, None) for packet in under_way.values())
                    return

    def _transmit(self, packet: Packet, serial: int) -> None:
        self.sockets.send((packet.node, packet.port), [packet.frame(serial)])

    def close(self) -> None:
        self.sockets.close()
