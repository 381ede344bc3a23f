"""A patch panel: every frame between two bridges passes through it, so a cut really cuts."""

import threading
from collections import Counter
from contextlib import suppress

from geminet.switches.lab.sockets import Place, PortSockets
from geminet.switches.sensing.probes import is_probe

_NOTICE_STOP_SECONDS = 0.05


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
