"""A real etcd of one member, on loopback."""

import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

from geminet.storage.etcd import Etcd, parse_endpoints
from geminet.storage.record_store import StorageError
from harness.requirements import require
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


@contextmanager
def running_etcd(folder, *flags, tls=None):
    """Run etcd until the block ends. With `tls`, a client context, flags must name certificates."""
    require(shutil.which("etcd"), "etcd is not installed (package: etcd-server)")
    client_port, peer_port = free_ports(2)
    url = f"{'https' if tls else 'http'}://127.0.0.1:{client_port}"
    peer = f"http://127.0.0.1:{peer_port}"
    command = ["etcd", f"--data-dir={folder / 'etcd'}", f"--initial-cluster=default={peer}"]
    command += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
    command += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
    # Debian's build refuses to start on ARM unless it is told the architecture.
    environment = {"ETCD_UNSUPPORTED_ARCH": "arm64"}
    command[0] = shutil.which("etcd")
    with (
        (folder / "etcd.log").open("wb") as log,
        subprocess.Popen([*command, *map(str, flags)], stderr=log, env=environment) as process,
    ):
        try:
            server = EtcdServer(process, url, tls)
            eventually(server.answers)
            yield server
        finally:
            process.kill()
