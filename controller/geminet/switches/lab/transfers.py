"""TCP between the lab's hosts, which shows when traffic stops and goes on."""

import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count, pairwise
from pathlib import Path

from geminet.switches.lab.namespaces import Host
from geminet.switches.lab.ovs import LabError
from geminet.switches.lab.wired import WiredLab

BLOCK_BYTES = 2**14

_ECHO_SERVER = """
import socket, sys
family = socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET
listener = socket.create_server((sys.argv[1], 0), family=family)
print(listener.getsockname()[1])
stream, _ = listener.accept()
stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
while data := stream.recv(2**16):
    stream.sendall(data)
"""
_CLIENT = f"""
import os, socket, sys, time
stream = socket.create_connection((sys.argv[1], int(sys.argv[2])))
stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
replies = stream.makefile("rb")
while True:
    stream.sendall(block := os.urandom({BLOCK_BYTES}))
    if replies.read(len(block)) != block:
        sys.exit("a block came back changed")
    print(time.monotonic())
    time.sleep(0.01)
"""
# A refusal has crossed the network too, so nothing need listen.
_KNOCK = """
import socket, sys
for address in sys.argv[1:]:
    try:
        socket.create_connection((address, 9), 10).close()
    except ConnectionRefusedError:
        pass
    except OSError:
        print(address)
"""
_serial = count()


class Transfer:
    """A TCP connection that echoes random blocks, each once the last has returned intact."""

    def __init__(self, lab: WiredLab, client: "subprocess.Popen[bytes]", log: Path) -> None:
        self._lab, self._client, self._log = lab, client, log

    def returns(self) -> list[float]:
        """When each block so far came back, by `time.monotonic`."""
        *lines, _ = self._log.read_text().split("\n")
        if self._client.poll() is not None or not all(line[:1].isdigit() for line in lines):
            raise LabError(f"a TCP connection broke: {''.join(lines[-1:])}")
        return list(map(float, lines))

    def wait_for_blocks(self, blocks: int = 10) -> None:
        """Wait until so many more blocks have come back."""
        enough = len(self.returns()) + blocks
        self._lab.ovs.wait_until(lambda: len(self.returns()) >= enough, "TCP to flow")

    def longest_stall(self, since: float) -> float:
        times = [since, *(at for at in self.returns() if at > since), time.monotonic()]
        return max(later - earlier for earlier, later in pairwise(times))


@contextmanager
def tcp_transfer(
    lab: WiredLab, client: Host, server: Host, ip_version: int = 4
) -> Iterator[Transfer]:
    address = server.addresses[ip_version]
    server_log, client_log = (lab.ovs.folder / f"tcp{next(_serial)}" for _ in range(2))
    with server.running_python(_ECHO_SERVER, address, log=server_log):
        lab.ovs.wait_until(lambda: server_log.read_text().endswith("\n"), "a TCP server to start")
        port = server_log.read_text().strip()
        with client.running_python(_CLIENT, address, port, log=client_log) as process:
            yield Transfer(lab, process, client_log)


def unreachable_pairs(hosts: Mapping[str, Host], ip_version: int = 4) -> list[tuple[str, str]]:
    """The pairs of hosts between which a TCP connection attempt gets no answer."""
    names = {str(host.addresses[ip_version]): name for name, host in hosts.items()}
    return [
        (name, names[address])
        for name, host in hosts.items()
        for address in host.python(_KNOCK, *names).split()
    ]
