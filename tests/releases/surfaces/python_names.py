"""Which Python names a release promises. Only the recorder asks: guards look up what it wrote."""

import importlib
import inspect
import pkgutil
import re

_IMPORT = re.compile(r"^\s*from (geminet[\w.]*) import (\([^)]*\)|.+)", re.MULTILINE)
_MODULE_RUN = re.compile(r"python -m (geminet\.[\w.]+)")

# Named in prose, where no import statement shows it.
_IN_PROSE = (
    "geminet.__version__",
    "geminet.switches.lab",
    "geminet.switches.lab.addressing.with_lab_addresses",
    "geminet.switches.lab.network.Lab",
    "geminet.switches.lab.network.running_lab",
    "geminet.switches.lab.packets.random_flows",
)
_TOPOLOGY = "__init__ nodes links node_ids"
# These classes also serve the rest of Geminet, so only the members that users are shown count.
# Of any other class, the constructor and all public members do.
_SHOWN_MEMBERS = {
    "geminet.DemandOptions": "__init__ format encoding decimal date_order unit row_nodes",
    "geminet.Demands": "matrix node_ids zero from_matrix from_entries on",
    "geminet.Plan": "mlu lower_bound gap lower_bound_any_routing unroutable_demand splits "
    "busiest_links summary topology demands",
    "geminet.Topology": _TOPOLOGY,
    "geminet.daemon.addresses.Address": "__init__",
    "geminet.daemon.planner.Planner": "__init__ warm_up",
    "geminet.daemon.settings.Settings": "paths robust openflow device",
    "geminet.network.demands.Demands": "matrix from_matrix",
    "geminet.network.topology.Topology": f"{_TOPOLOGY} bundles",
    "geminet.planning.ecmp.Ecmp": "__init__ flow",
    "geminet.solver.torch_sweep.TorchSweep": "__init__",
    "geminet.switches.lab.network.Lab": "connect send packets_carried steady_traffic set_link",
}


def public_names(tree):
    """Dotted paths, for the importable Geminet. `tree` is the folder that has its docs."""
    names = {*_IN_PROSE, *_named_in_files(tree)}
    for package in ("geminet", "geminet.client"):
        names |= {f"{package}.{name}" for name in importlib.import_module(package).__all__}
    members = {f"{name}.{member}" for name in names for member in _members(name)}
    return sorted(names | members | set(_generated_names()))


def declared_fields(cls):
    """A dataclass's fields without defaults are known only from these."""
    return {name for base in cls.__mro__ for name in inspect.get_annotations(base)}


def _named_in_files(tree):
    files = [tree / "README.md"]
    files += [path for name in ("docs", "examples", "deploy") for path in (tree / name).rglob("*")]
    for text in (path.read_text("utf-8", "replace") for path in files if path.is_file()):
        yield from _MODULE_RUN.findall(text)
        for module, names in _IMPORT.findall(text):
            for name in re.findall(r"(\w+)(?: as \w+)?", re.sub("#.*", "", names)):
                yield f"{module}.{name}"


def _members(name):
    value = pkgutil.resolve_name(name)
    if name in _SHOWN_MEMBERS:
        return _SHOWN_MEMBERS[name].split()
    ours = inspect.isclass(value) and not value.__module__.startswith("geminet.v1")
    return _all_members(value) if ours else []


def _all_members(cls):
    protocols = {"__init__", "__enter__", "__exit__", "__aenter__", "__aexit__"}
    own = [base for base in cls.__mro__ if base.__module__.startswith("geminet")]
    names = {name for base in own for name in vars(base)} | declared_fields(cls)
    if issubclass(cls, tuple):
        names.add("__init__")
    return [name for name in names if name in protocols or not name.startswith("_")]


def _generated_names():
    """The fields and methods of these are buf's to judge."""
    for found in pkgutil.iter_modules(importlib.import_module("geminet.v1").__path__):
        module = importlib.import_module(f"geminet.v1.{found.name}")
        for name, value in vars(module).items():
            if not (name.startswith(("_", "GRPC_")) or inspect.ismodule(value)):
                yield f"{module.__name__}.{name}"
