"""The Python API, as a program finds it by importing.

griffe judges the signatures, but does not read them from the source. That would tie each name to
the file that defines it, and miss lazy exports and the client's generated methods.
"""

import ast
import inspect
import json
import pkgutil
from contextlib import suppress

import griffe

import geminet
from geminet.client import ClientError
from tests.releases import facts
from tests.releases.surfaces import json_output
from tests.releases.surfaces.python_names import declared_fields

_SIGNATURE = "def "


def describe(names):
    """Facts about those of the dotted paths that exist."""
    found = {}
    for name in names:
        with suppress(ImportError, AttributeError, ValueError):  # The last: no signature.
            found[name] = _traits(name)
    return found


def describe_results(folder):
    """Facts that only an instance shows, such as the members of a class with no public name."""
    file, node = folder / "site.json", {"id": "a", "prefixes": [{"prefix": "::/0", "port": 1}]}
    edge = {"source": "a", "target": "b", "capacity": 1}
    file.write_text(json.dumps({"nodes": [node, {"id": "b"}], "edges": [edge]}))
    topology = geminet.read_topology(json_output.FILES[0])
    series = geminet.read_series(json_output.FILES[1], topology)
    prefix = geminet.read_topology(file).nodes[0].prefixes[0]
    shown = {
        "geminet.InputError()": (geminet.InputError("why"), "reason field"),
        "geminet.client.ClientError()": (ClientError("why"), "reason"),
        "geminet.read_series()": (series, "__len__ __getitem__ __iter__"),
        "geminet.read_topology().nodes[].prefixes[]": (prefix, "prefix port"),
    }
    found = {
        subject: {f"has {name}" for name in names.split() if hasattr(value, name)}
        for subject, (value, names) in shown.items()
    }
    summary = geminet.solve(topology, series[0]).summary()
    return found | json_output.describe({"geminet.solve().summary()": summary})


def breaks(released, current):
    """As `facts.breaks`, except that a signature may change in ways that no caller notices."""
    found, plain = [], {}
    for name, traits in released.items():
        old, new = _signature_in(traits), _signature_in(current.get(name, ()))
        plain[name] = traits - {old} if new else traits
        if old and new and old != new:
            found += [f"{name}: {one}" for one in _judged_by_griffe(old, new)]
    return facts.breaks(plain, current) + found


def _signature_in(traits):
    return next((trait for trait in traits if trait.startswith(_SIGNATURE)), None)


def _judged_by_griffe(*signatures):
    old, new = (griffe.visit("api", None, f"{one}: ...") for one in signatures)
    for breakage in griffe.find_breaking_changes(old, new):
        yield f"{breakage.kind.value}: {(breakage.old_value or breakage.new_value).name}"


def _traits(name):
    path, _, member = name.rpartition(".")
    owner = pkgutil.resolve_name(path)
    if inspect.isclass(owner):
        if member == "__init__":
            return {_signature(owner)}
        if member in declared_fields(owner) and not hasattr(owner, member):
            return {"value"}
    value = pkgutil.resolve_name(name)
    traits = {"exported"} if member in getattr(owner, "__all__", ()) else set()
    if inspect.ismodule(value):
        return traits | {"module"}
    if inspect.isclass(value):
        return traits | {"class"} | {f"is a {base}" for base in _public_bases(value)}
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return traits | {"value"}
    if inspect.iscoroutinefunction(value):
        traits |= {"awaitable", "needs await"}
    return traits | {_signature(value)}


def _public_bases(cls):
    """Those that `except` clauses and unpacking rely on."""
    bases = ValueError, Exception, tuple, ClientError, geminet.InputError
    return [base.__name__ for base in bases if base is not cls and issubclass(cls, base)]


def _signature(function):
    """Without annotations, which name internal types."""
    bare = [
        one.replace(annotation=one.empty, default=_literal(one.default))
        for one in inspect.signature(function).parameters.values()
    ]
    return f"{_SIGNATURE}f{inspect.Signature(bare)}"


def _literal(default):
    if default is inspect.Parameter.empty:
        return default
    try:
        return ast.literal_eval(repr(default))
    except (SyntaxError, ValueError):
        return ...
