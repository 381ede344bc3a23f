"""Node names in the cells of a table: read leniently, and written so that they stay text."""

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress

from geminet.errors import InputError
from geminet.network.topology import Topology

_FORMULA = re.compile(r"'*\s*[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]")


def inert(name: str) -> str:
    """The name, after an apostrophe if a spreadsheet would otherwise run it as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


class NodeNumbers(dict[str, int]):
    """Node numbers by a cell, which may differ from the name in case, spacing and accents' form."""

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology.node_numbers)
        self.update({inert(name): number for name, number in topology.node_numbers.items()})
        self._topology = topology
        self._alike: dict[str, set[int]] = {}
        # An id wins over another node's label, and that over a router id.
        labels, addresses = (
            [getattr(node, key) or "" for node in topology.nodes] for key in ("label", "router_id")
        )
        for names in (addresses, labels, topology.node_ids):
            alike = defaultdict(set)
            for number, name in enumerate(names):
                if name:
                    alike[_plain(name)].add(number)
            self._alike.update(alike)

    def __missing__(self, cell: str) -> int:
        if not cell:
            raise InputError("is missing")
        alike = self._alike.get(_plain(cell), ())
        self[cell] = min(alike) if len(alike) == 1 else self._topology.node_number(cell)
        return self[cell]

    def knows(self, cell: str) -> bool:
        """Whether the cell names a node. It is quick, since it looks for no near miss."""
        return cell in self or _plain(cell) in self._alike

    def reads_back(self, number: int) -> bool:
        """Whether a node's name, once in a cell, still names it: spaces around it are lost."""
        with suppress(InputError):
            cell = inert(self._topology.node_ids[number]).replace("\r\n", "\n").replace("\r", "\n")
            return self[cell.strip()] == number
        return False


def _plain(name: str) -> str:
    spaced = " ".join(unicodedata.normalize("NFC", name.casefold()).split())
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", spaced)
