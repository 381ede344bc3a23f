"""The state of ports, as connected switches tell it. A lost connection says nothing about them."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from geminet.logs import log_event
from geminet.network.faults import PORT_STATES, Fault
from geminet.switches.sync.switch import Switch
from geminet.switches.tables.wiring import Port, Wiring

_LAST_PORT = 0xFFFFFF00  # higher numbers are not physical ports


def working_ports(switch: Switch) -> set[int]:
    return {port for port in switch.ports or () if port <= _LAST_PORT and not _fault(switch, port)}


def describe_dead_edges(switch: Switch, wiring: Wiring) -> list[str]:
    """Name the edge ports that do not work, since no link's fault shows them."""
    notes: dict[int, str] = {}
    for prefix in wiring.roles[switch.dpid].prefixes if switch.ports is not None else ():
        if prefix.port not in notes and (fault := _fault(switch, prefix.port)):
            state = PORT_STATES[fault] if prefix.port in (switch.ports or ()) else "missing"
            notes[prefix.port] = f"port {prefix.port} is {state}, so {prefix.prefix} is cut off"
    return list(notes.values())


def describe_missing_ports(switch: Switch, wiring: Wiring) -> str | None:
    if switch.ports is None:
        return None
    missing = sorted(wiring.ports.get(switch.dpid, set()) - switch.ports.keys())
    return f"the switch has no port {', '.join(map(str, missing))}" if missing else None


def _faults(switch: Switch, wiring: Wiring) -> dict[int, Fault]:
    if switch.ports is None:
        return {}
    ports = wiring.ports.get(switch.dpid, set()) | switch.ports.keys()
    return {port: fault for port in ports if port <= _LAST_PORT and (fault := _fault(switch, port))}


def _fault(switch: Switch, port: int) -> Fault | None:
    """Give a port's fault. One that the switch lacks is down too."""
    state = (switch.ports or {}).get(port)
    if state is None or not state.up:
        return Fault.PORT_DOWN
    return Fault.NOT_LIVE if switch.reports_liveness and not state.live else None


class PortReporter:
    """Tells of each change once, however many messages or connections bring it."""

    def __init__(
        self,
        on_port_change: Callable[[str, int, Fault | None], None],
        earlier: Mapping[tuple[str, int], Fault],
    ) -> None:
        self._on_port_change = on_port_change
        self._faults: dict[str, dict[int, Fault]] = defaultdict(dict)  # by node
        for (node, port), fault in earlier.items():
            self._faults[node][port] = fault

    def down(self, switches: Iterable[Switch], wiring: Wiring) -> set[Port]:
        """The ports that connected switches have been found to have down."""
        known = (one.dpid for one in switches if one.ports is not None)
        return {(dpid, port) for dpid in known for port in self._faults[wiring.names[dpid]]}

    def report(self, switch: Switch, wiring: Wiring) -> bool:
        """Report the switch's ports that have changed. Whether there were any."""
        node = wiring.names.get(switch.dpid)
        if node is None or switch.ports is None:
            return False
        before = self._faults[node]
        # It may have no live port left to show that by.
        switch.reports_liveness |= Fault.NOT_LIVE in before.values()
        now = self._faults[node] = _faults(switch, wiring)
        for port in sorted({port for port, _ in before.items() ^ now.items()}):
            try:
                self._on_port_change(node, port, now.get(port))
            except Exception as error:  # It is not the switch's fault, so its connection stays.
                log_event("port_report_failed", logging.ERROR, error=error, node=node, port=port)
        return before != now
