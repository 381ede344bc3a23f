"""Network namespaces, and the Linux hosts that live in them.

Each namespace is nameless and kept alive by one process, so nothing outlives its owner.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import IPv4Interface, IPv6Interface
from pathlib import Path

from geminet.processes import child_process, find_program
from geminet.switches.edge.frames import Address
from geminet.switches.lab.ovs import PATIENCE_SECONDS, LabError, path_of

Interface = IPv4Interface | IPv6Interface

_PROGRAMS = "ip", "bridge", "ethtool", "unshare", "nsenter"


def why_no_namespaces() -> str | None:
    """What keeps this process from making hosts, if anything does."""
    if os.geteuid() != 0:
        return "that needs root"
    if lacking := [name for name in _PROGRAMS if not find_program(name)]:
        return f"that needs {', '.join(lacking)} (packages: iproute2, ethtool, util-linux)"
    if subprocess.run([path_of("unshare"), "--net", "true"], capture_output=True).returncode:
        return "network namespaces are not allowed here"
    return None


class Namespace:
    """A network namespace to run programs in, which lasts until the stack is closed."""

    def __init__(self, stack: ExitStack) -> None:
        holding = [path_of("unshare"), "--net", "sh", "-c", "echo; exec cat"]
        holder = stack.enter_context(
            subprocess.Popen(
                holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
        )
        if holder.stdout is None or not holder.stdout.readline():
            raise LabError("a network namespace could not be made")
        self.pid = holder.pid
        self.enter = [path_of("nsenter"), f"--net=/proc/{self.pid}/ns/net"]

    def attempt(
        self, program: str, *arguments: object, given: str = ""
    ) -> "subprocess.CompletedProcess[str]":
        """Run a program inside, with `given` as its input."""
        return subprocess.run(
            [*self.enter, path_of(program), *map(str, arguments)],
            input=given,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )

    def run(self, program: str, *arguments: object, given: str = "") -> str:
        """Run a program inside that must succeed, and return its output."""
        result = self.attempt(program, *arguments, given=given)
        if result.returncode:
            raise LabError(f"{program}: {result.stderr.strip() or result.stdout.strip()}")
        return result.stdout

    def ip(self, *commands: str) -> str:
        return self.run("ip", "-batch", "-", given="".join(f"{one}\n" for one in commands))

    def python(self, script: str, *arguments: object) -> str:
        return self.run(sys.executable, "-ISc", script, *arguments)

    @contextmanager
    def running_python(
        self, script: str, *arguments: object, log: Path
    ) -> Iterator["subprocess.Popen[bytes]"]:
        command = [*self.enter, sys.executable, "-ISuc", script, *map(str, arguments)]
        with child_process(command, log, os.environ) as process:
            yield process

    def silence_ipv6(self) -> None:
        """Turn IPv6 off, so that devices which only carry frames send none of their own."""
        self.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")


class Host(Namespace):
    """A Linux host with one interface, `eth0`, whose MAC address the kernel chose."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack)
        self.addresses: dict[int, Address] = {}  # by IP version

    def configure(self, *settings: tuple[Interface, Address]) -> None:
        """Give it addresses, each with its gateway, and nothing else."""
        # A veth leaves checksums to hardware, which a bridge in userspace does not have.
        self.run("ethtool", "-K", "eth0", "tx", "off")
        commands = ["link set lo up", "link set eth0 up"]
        for interface, gateway in settings:
            self.addresses[interface.version] = interface.ip
            commands += [f"address add {interface} dev eth0"]
            commands += [f"route add default via {gateway} dev eth0"]
        self.ip(*commands)

    def is_up(self) -> bool:
        """Whether IPv6 has finished checking that its addresses are free."""
        return not self.ip("address show tentative").strip()
