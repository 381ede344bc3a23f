"""A .hosts file of YATES, which names the host of each row and column of flattened matrices."""

import re
from collections import defaultdict
from pathlib import Path

from geminet.errors import InputError
from geminet.formats.contents import file_contents, naming_file, unzipped
from geminet.formats.files import MAX_TOPOLOGY_BYTES
from geminet.formats.syntax.sheets import SHEET_MAGICS
from geminet.formats.topologies.builder import Content
from geminet.formats.topologies.dot import DOT, parse_dot
from geminet.formats.traffic.options import UnlistedHosts
from geminet.network.topology import MAX_NODES, Topology

_MAX_HOSTS_BYTES = 2**20
_MENTIONS_HOSTS = re.compile(rb"host", re.IGNORECASE)


def row_nodes(
    hosts: Path | None, topology_file: Path | None, topology: Topology
) -> tuple[str, ...] | None:
    """The lines of `hosts`, or of a dot file's own .hosts file, with hosts as their switch.

    That lies beside the dot file, or in a folder "hosts" beside it or beside its folder.
    """
    if topology_file is None:
        return None if hosts is None else _rows(hosts, defaultdict(set))
    switches = _attached_switches(topology_file, topology)
    if hosts is not None:
        return _rows(hosts, switches)
    if not switches:
        return None
    name = f"{Path(topology_file.name.removesuffix('.gz')).stem}.hosts"
    folder = topology_file.parent
    for place in (folder, folder / "hosts", folder.resolve().parent / "hosts"):
        if (place / name).is_file():
            return _rows(place / name, switches)
    ordered = sorted(switches, key=lambda host: re.sub(r"\d+", lambda n: n[0].zfill(20), host))
    return UnlistedHosts(min(switches[host]) for host in ordered)


def _rows(hosts: Path, switches: defaultdict[str, set[str]]) -> tuple[str, ...]:
    with naming_file(hosts):
        lines = Content(file_contents(hosts, _MAX_HOSTS_BYTES)).text.split("\n")
        names = [name for line in lines for name in (line.split() if switches else [line.strip()])]
        if len(names := list(filter(None, names))) > MAX_NODES:
            raise InputError(f"has more than the limit of {MAX_NODES:,} names")
    return tuple(min(switches[name]) if len(switches[name]) == 1 else name for name in names)


def _attached_switches(path: Path, topology: Topology) -> defaultdict[str, set[str]]:
    """Each host's switches. A `Topology` leaves hosts out, so this reads the dot file again."""
    attached = defaultdict[str, set[str]](set)
    if not path.is_file():  # A pipe has been read already.
        return attached
    data = unzipped(path.read_bytes(), MAX_TOPOLOGY_BYTES)
    if not _MENTIONS_HOSTS.search(data.replace(b"\0", b"")) or data.startswith(SHEET_MAGICS):
        return attached
    if DOT.recognises(content := Content(data)):
        for edge in parse_dot(content.text)[1]:
            for host, switch in (edge[:2], edge[1::-1]):
                if switch in topology.node_numbers and host not in topology.node_numbers:
                    attached[host].add(switch)
    return attached
