"""A real etcd of one member or several, on loopback."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

from geminet.storage.etcd import Etcd, parse_endpoints
from geminet.storage.record_store import StorageError
from harness.requirements import find_tool
from harness.waiting import eventually


def free_ports(count):
    with ExitStack() as stack:
        bound = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in bound]


class EtcdServer:
    def __init__(self, process, url, tls):
        self.process, self.url, self._tls = process, url, tls

    def client(self):
        return Etcd(parse_endpoints(self.url), self._tls, timeout_seconds=10)

    def answers(self):
        assert self.process.poll() is None, "etcd ended"
        with suppress(StorageError):
            return self.client().get("anything") is None

    def leads(self):
        status = self.client().call("maintenance/status", {})
        return status.get("leader") == status["header"]["member_id"]

    @contextmanager
    def paused(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


@contextmanager
def running_etcd(folder, *flags, tls=None):
    """Run etcd until the block ends. With `tls`, a client context, flags must name certificates."""
    with running_members(folder, 1, *flags, tls=tls) as (only,):
        yield only


@contextmanager
def running_members(folder, count, *flags, tls=None, wait=True):
    """Run a cluster, as `running_etcd` does one member."""
    program = find_tool("etcd")
    ports, servers = free_ports(2 * count), []
    peers = {f"etcd{n}": f"http://127.0.0.1:{port}" for n, port in enumerate(ports[count:])}
    cluster = ",".join(map("=".join, peers.items()))
    # Debian's build refuses to start on ARM unless it is told the architecture.
    environment = {"ETCD_UNSUPPORTED_ARCH": "arm64"}
    environment["ETCD_UNSAFE_NO_FSYNC"] = os.environ.get("ETCD_UNSAFE_NO_FSYNC", "false")
    with ExitStack() as running:
        for (name, peer), port in zip(peers.items(), ports, strict=False):
            url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
            command = [program, f"--name={name}", f"--data-dir={folder / name}"]
            command += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
            command += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
            command += [f"--initial-cluster={cluster}", *map(str, flags)]
            log = running.enter_context((folder / f"{name}.log").open("wb"))
            process = running.enter_context(subprocess.Popen(command, stderr=log, env=environment))
            running.callback(process.kill)
            servers.append(EtcdServer(process, url, tls))
        for server in servers if wait else ():
            eventually(server.answers)
        yield servers
