"""A private Open vSwitch. It shares no file or socket with the system's."""

import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from geminet.processes import child_process, find_program

PATIENCE_SECONDS = 60.0

_PROGRAMS = ("ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl")
_FOLDER_VARIABLES = ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR")
_LONGEST_TEMPORARY_ROOT = 50  # a socket's whole path must fit in about 100 bytes


class LabError(Exception):
    """Open vSwitch, or a host, did not do what the lab asked of it."""


def is_installed() -> bool:
    return all(map(find_program, _PROGRAMS))


class OpenVswitch:
    """An ovsdb-server and an ovs-vswitchd that keep all their files in one folder."""

    def __init__(self, folder: Path, namespace: Sequence[str] = ()) -> None:
        self.folder = folder
        self._namespace = namespace
        self._environment = os.environ | dict.fromkeys(_FOLDER_VARIABLES, str(folder))
        self._log = folder / "log"
        self._database = f"unix:{folder}/db.sock"
        self._control = folder / "vswitchd.ctl"
        self._server = ExitStack()
        self._vswitchd = ExitStack()
        self.processes: list[subprocess.Popen[bytes]] = []

    def start(self) -> None:
        file = str(self.folder / "conf.db")
        self.run("ovsdb-tool", "create", file)
        self._spawn(self._server, "ovsdb-server", file, f"--remote=p{self._database}")
        self.wait_until((self.folder / "db.sock").exists, "its database to start")
        self.configure("--retry", "--no-wait", "init")
        self.restart_vswitchd()

    def restart_vswitchd(self) -> None:
        """Start ovs-vswitchd anew. Bridges and ports come back, with empty tables."""
        self._vswitchd.close()
        self._control.unlink(missing_ok=True)
        flags = [f"--unixctl={self._control}", "--disable-system", "--disable-system-route"]
        flags += [] if self._namespace else ["--enable-dummy=override"]
        self._spawn(self._vswitchd, "ovs-vswitchd", self._database, *flags)
        self.wait_until(self._answers, "ovs-vswitchd to start")

    def stop(self) -> None:
        with self._server:
            self._vswitchd.close()

    def configure(self, *arguments: str) -> str:
        """Run `ovs-vsctl`, which returns once the change has taken effect."""
        return self.run("ovs-vsctl", f"--db={self._database}", *arguments)

    def control(self, command: str, *arguments: str) -> str:
        """What `ovs-appctl` does, without starting a process each time."""
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(PATIENCE_SECONDS)
            connection.connect(str(self._control))
            request = {"method": command, "params": arguments, "id": 0}
            connection.sendall(json.dumps(request).encode())
            received = b""
            while piece := connection.recv(2**16):
                received += piece
                try:
                    reply = json.loads(received)
                except ValueError:  # More is to come: nothing marks a reply's end.
                    continue
                if reply.get("error"):
                    raise LabError(f"{command}: {reply['error'].strip()}")
                return str(reply["result"])
        raise LabError(f"{command}: ovs-vswitchd closed the connection")

    def run(self, program: str, *arguments: str) -> str:
        try:
            result = subprocess.run(
                [path_of(program), *arguments],
                env=self._environment,
                capture_output=True,
                text=True,
                timeout=PATIENCE_SECONDS,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise LabError(f"{program} did not finish{self._last_words()}") from None
        if result.returncode:
            raise LabError(result.stderr.strip() or f"{program} failed")
        return result.stdout

    def wait_until(self, condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline or any(
                each.poll() is not None for each in self.processes
            ):
                raise LabError(f"Open vSwitch: gave up waiting for {what}{self._last_words()}")
            time.sleep(0.02)

    def _spawn(self, owner: ExitStack, program: str, *arguments: str) -> None:
        command = [path_of(program), "--no-chdir", "-vsyslog:off", "-vconsole:warn", *arguments]
        command = [*self._namespace, *command]
        process = owner.enter_context(child_process(command, self._log, self._environment))
        self.processes.append(process)
        owner.callback(self.processes.remove, process)

    def _answers(self) -> bool:
        try:
            return bool(self.control("version"))
        except (FileNotFoundError, ConnectionRefusedError):
            return False

    def _last_words(self) -> str:
        lines = self._log.read_text(errors="replace").splitlines() if self._log.exists() else []
        return f"; its log ends: {lines[-1]}" if lines else ""


@contextmanager
def private_open_vswitch(namespace: Sequence[str] = ()) -> Iterator[OpenVswitch]:
    """Run an Open vSwitch, on the devices of any namespace that the command `namespace` enters."""
    root = None if len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_ROOT else "/tmp"
    with tempfile.TemporaryDirectory(prefix="geminet-lab-", dir=root) as folder:
        ovs = OpenVswitch(Path(folder), namespace)
        try:
            ovs.start()
            yield ovs
        finally:
            ovs.stop()


def path_of(program: str) -> str:
    if path := find_program(program):
        return path
    raise LabError(f"{program} is not installed")
