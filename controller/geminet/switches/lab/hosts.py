"""What lies beyond Open vSwitch's dummy ports: stand-ins for hosts, and a patch panel.

Each port is a Unix socket that carries Ethernet frames. Every frame between two bridges passes
through the panel, so a cut really cuts.
"""

import selectors
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

from geminet.switches.lab.packets import Packet, serial_of
from geminet.switches.sensing.probes import is_probe

Place = tuple[str, int]  # a node and a port
# A dummy port queues 100 packets and drops the rest, so fewer are ever under way.
_WINDOW = 64
_LOST_AFTER_SECONDS = 1.0
_NOTICE_STOP_SECONDS = 0.05


class PortSockets:
    """Sends and receives frames on a set of dummy ports."""

    def __init__(self) -> None:
        self._listeners: dict[Place, socket.socket] = {}
        self._streams: dict[Place, socket.socket] = {}
        self._unread: dict[Place, bytes] = {}
        self._sockets = ExitStack()
        self._selector = self._sockets.enter_context(selectors.DefaultSelector())

    def listen(self, place: Place, path: Path) -> None:
        listener = self._listeners[place] = self._sockets.enter_context(
            socket.socket(socket.AF_UNIX)
        )
        listener.bind(str(path))
        listener.listen()

    def accept(self, within_seconds: float) -> None:
        """Take each port's connection, in place of any from before a restart."""
        for place, listener in self._listeners.items():
            if place in self._streams:
                self._selector.unregister(self._streams[place])
                self._streams[place].close()
            listener.settimeout(within_seconds)
            stream = self._streams[place] = self._sockets.enter_context(listener.accept()[0])
            stream.settimeout(within_seconds)
            self._unread[place] = b""
            self._selector.register(stream, selectors.EVENT_READ, place)

    def send(self, place: Place, frames: list[bytes]) -> None:
        self._streams[place].sendall(b"".join(len(one).to_bytes(2) + one for one in frames))

    def receive(self, within_seconds: float) -> list[tuple[Place, list[bytes]]]:
        """The frames that have come out of each port. Empty after so long a silence."""
        ready = self._selector.select(within_seconds)
        return [(key.data, list(self._frames(key.data))) for key, _ in ready]

    def close(self) -> None:
        self._sockets.close()

    def _frames(self, place: Place) -> Iterator[bytes]:
        received = self._streams[place].recv(2**16)
        if not received:
            raise ConnectionResetError("Open vSwitch closed a port")
        data = self._unread[place] + received
        while len(data) >= (end := 2 + int.from_bytes(data[:2])):
            yield data[2:end]
            data = data[end:]
        self._unread[place] = data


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


class PatchPanel:
    """A thread that passes frames from each port to the one that it is plugged into."""

    def __init__(self) -> None:
        self.sockets = PortSockets()
        self.leads_to: dict[Place, Place] = {}  # What leaves any other port is lost.
        self._carried: Counter[Place] = Counter()
        self._counting = threading.Lock()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def carried(self) -> Counter[Place]:
        """How many frames from each port have been passed on, probes aside."""
        with self._counting:
            return self._carried.copy()

    def start(self, within_seconds: float) -> None:
        self.sockets.accept(within_seconds)
        self._stopping.clear()
        self._thread = threading.Thread(target=self._run, name="geminet-lab-panel", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread is not None:
            self._thread.join()

    def close(self) -> None:
        self.stop()
        self.sockets.close()

    def _run(self) -> None:
        with suppress(OSError):  # Open vSwitch has ended.
            while not self._stopping.is_set():
                for place, frames in self.sockets.receive(_NOTICE_STOP_SECONDS):
                    if (far := self.leads_to.get(place)) is not None:
                        with self._counting:
                            self._carried[place] += sum(not is_probe(one) for one in frames)
                        self.sockets.send(far, frames)
