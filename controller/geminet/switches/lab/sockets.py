"""The far ends of Open vSwitch's dummy ports: a Unix socket each, which carries Ethernet frames."""

import selectors
import socket
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

Place = tuple[str, int]  # a node and a port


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
