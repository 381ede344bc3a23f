"""Traffic engineering: near-optimal split ratios, with a proof. Start with `solve`."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from geminet.errors import InputError, InputWarning
    from geminet.formats.files import read_demands, read_series, read_topology
    from geminet.formats.plans.export import write_plan
    from geminet.formats.topologies.graph import topology_from_graph
    from geminet.formats.traffic.options import DemandOptions
    from geminet.library import solve
    from geminet.network.demands import Demands
    from geminet.network.topology import Topology
    from geminet.planning.plan import LinkLoad, Plan, WeightedPath

__version__ = "0.2.0"

__all__ = [
    "DemandOptions",
    "Demands",
    "InputError",
    "InputWarning",
    "LinkLoad",
    "Plan",
    "Topology",
    "WeightedPath",
    "read_demands",
    "read_series",
    "read_topology",
    "solve",
    "topology_from_graph",
    "write_plan",
]

# Each name is imported on first use, so that `import geminet` loads neither numpy nor numba.
_MODULES = {
    "DemandOptions": "formats.traffic.options",
    "Demands": "network.demands",
    "InputError": "errors",
    "InputWarning": "errors",
    "LinkLoad": "planning.plan",
    "Plan": "planning.plan",
    "Topology": "network.topology",
    "WeightedPath": "planning.plan",
    "read_demands": "formats.files",
    "read_series": "formats.files",
    "read_topology": "formats.files",
    "solve": "library",
    "topology_from_graph": "formats.topologies.graph",
    "write_plan": "formats.plans.export",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'geminet' has no attribute {name!r}")
        return getattr(importlib.import_module(f"geminet.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
