"""The demo's daemon: `geminet serve` in a process of its own, reached over REST like any other."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from geminet.client import ClientError
from geminet.client.rest import RestClient
from geminet.daemon.addresses import Address
from geminet.processes import child_process
from geminet.stages import announce_compiling

_START_SECONDS = 900.0  # long enough to compile the kernels on a slow and busy machine
_ANSWER_SECONDS = 120.0
_FREE_PORT = "127.0.0.1:0"
# With room for more paths, each plan has its adaptive paths at once, and no second one follows.
_PATHS = ("--paths", "adaptive", "--max-paths", "8")
# -P: a file in the working directory must not pass for one of our modules.
_GEMINET = [
    sys.executable,
    "-P",
    "-c",
    "from geminet.cli.main import main; raise SystemExit(main())",
]


class DemoError(Exception):
    """Something did not go as the demo is there to show."""


class Daemon:
    """A daemon that has become ready, with its log and the addresses that it listens on."""

    def __init__(self, process: "subprocess.Popen[bytes]", log: Path) -> None:
        self.log = log
        self.process = process
        self._compiled: dict[str, Any] = {}  # the last event of that kind that was shown
        self.wait_until(self._is_ready, "the daemon to start", _START_SECONDS)
        self.addresses: dict[str, str] = self._event("listening")
        self._rest = RestClient(Address.parse(self.addresses["rest"]))

    def get(self, route: str) -> Any:
        return self.request("GET", route, None)

    def request(self, method: str, route: str, body: object) -> Any:
        try:
            return self._rest.request(method, route, body)
        except ClientError as error:
            self.require_alive()
            raise DemoError(f"{method} {route} failed: {error}") from None

    def wait_until(
        self, condition: Callable[[], object], what: str, seconds: float = _ANSWER_SECONDS
    ) -> None:
        started = time.monotonic()
        while not condition():
            self.require_alive()
            if (waited := time.monotonic() - started) > seconds:
                raise DemoError(f"gave up waiting for {what}")
            time.sleep(0.005 if waited < 1 else 0.1)

    def require_alive(self) -> None:
        if (status := self.process.poll()) is not None:
            last_words = "".join(self.log.read_text(errors="replace").splitlines()[-1:])
            raise DemoError(f"the daemon ended with status {status}: {last_words}")

    def _is_ready(self) -> bool:
        if (compiling := self._event("compiling")) != self._compiled:
            self._compiled = compiling
            announce_compiling(compiling["kernel"])
        return bool(self._event("ready"))

    def _event(self, name: str) -> dict[str, Any]:
        *whole_lines, _ = self.log.read_text(errors="replace").split("\n")
        entries = (json.loads(line) for line in whole_lines[::-1] if line.startswith("{"))
        return next((entry for entry in entries if entry["event"] == name), {})


@contextmanager
def running_daemon(*settings: str, openflow: bool) -> Iterator[Daemon]:
    flags = ["--rest", _FREE_PORT, "--grpc", _FREE_PORT, *_PATHS, *settings]
    flags += ["--openflow", _FREE_PORT] if openflow else []
    # The settings of a real daemon, its state directory above all, are not for the demo's.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("GEMINET_") or name == "GEMINET_THREADS"
    }
    with tempfile.TemporaryDirectory(prefix="geminet-demo-") as folder:
        log = Path(folder) / "daemon.log"
        with child_process([*_GEMINET, "serve", *flags], log, environment) as process:
            yield Daemon(process, log)
