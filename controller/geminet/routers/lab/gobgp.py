"""A real GoBGP as a route reflector on loopback."""

import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from geminet.daemon.addresses import Address
from geminet.processes import child_process, find_program
from geminet.routers.lab.routers import LAB_AS

_START_SECONDS = 30.0


class GobgpError(Exception):
    """GoBGP is not installed, or did not start."""


@dataclass(frozen=True)
class Reflector:
    """A running GoBGP."""

    bgp: Address
    api: Address
    process: "subprocess.Popen[bytes]"
    log: Path

    def ask(self, *words: str) -> str:
        """What its own command line prints."""
        own = [find_program("gobgp") or "gobgp", "-u", self.api.host, "-p", str(self.api.port)]
        return subprocess.run([*own, *words], capture_output=True, text=True, check=False).stdout


def free_address(host: str) -> Address:
    with socket.create_server((host, 0)) as taken:
        return Address.of(taken)


@contextmanager
def running_reflector(
    host: str, clients: Sequence[str], port: int = 0, password: str = ""
) -> Iterator[Reflector]:
    """Run GoBGP on a loopback address, for clients that call it from theirs."""
    if (program := find_program("gobgpd")) is None:
        raise GobgpError("GoBGP is not installed (Debian's package: gobgpd)")
    bgp, api = Address(host, port) if port else free_address(host), free_address(host)
    config = {
        "global": {
            "config": {
                "as": LAB_AS,
                "router-id": host,
                "port": bgp.port,
                "local-address-list": [host],
            }
        },
        "neighbors": [_client(client, host, password) for client in clients],
    }
    with tempfile.TemporaryDirectory(prefix="geminet-gobgp-") as folder:
        file, log = Path(folder) / "gobgp.json", Path(folder) / "gobgp.log"
        file.write_text(json.dumps(config))
        command = [program, "-t", "json", "-f", str(file), "--api-hosts", str(api)]
        with child_process([*command, "--pprof-disable"], log, os.environ) as process:
            reflector, deadline = (
                Reflector(bgp, api, process, log),
                time.monotonic() + _START_SECONDS,
            )
            while clients[-1] not in reflector.ask("neighbor"):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise GobgpError(
                        f"GoBGP did not start: {log.read_text(errors='replace')[-300:]}"
                    )
                time.sleep(0.02)
            yield reflector


def _client(address: str, cluster: str, password: str) -> dict[str, object]:
    return {
        "config": {"neighbor-address": address, "peer-as": LAB_AS, "auth-password": password},
        "transport": {"config": {"passive-mode": True, "local-address": cluster}},
        "timers": {"config": {"idle-hold-time-after-reset": 1}},
        "route-reflector": {
            "config": {"route-reflector-client": True, "route-reflector-cluster-id": cluster}
        },
        "graceful-restart": {"config": {"enabled": True, "notification-enabled": True}},
        "afi-safis": [
            {
                "config": {"afi-safi-name": name},
                "mp-graceful-restart": {"config": {"enabled": True}},
            }
            for name in ("ls", "ipv4-srpolicy")
        ],
    }
