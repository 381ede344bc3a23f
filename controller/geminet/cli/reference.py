"""Writes the manual's reference pages from the code: `python -m geminet.cli.reference docs`."""

import argparse
import inspect
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from fastapi.routing import APIRoute

import geminet
import geminet.client
from geminet.api.rest.problems import STATUSES
from geminet.api.rest.server import ROUTERS
from geminet.api.rpc.interceptor import CODES
from geminet.cli.main import PURPOSES, import_command
from geminet.daemon import reference
from geminet.daemon.reference import Generators, bullets
from geminet.daemon.refusals import Reason
from geminet.v1 import operator_pb2, traffic_engineering_pb2

# A titled group of options that several commands have in full is listed once, under these names.
_SHARED_GROUPS = {
    "reaching the daemon": "connection",
    "reading demands, where the content does not tell": "demands",
    "solver": "solver",
}


def list_commands() -> str:
    parsers = dict(_parsers())
    shared = {name: _group(parsers.values(), title) for title, name in _SHARED_GROUPS.items()}
    entries = (_command(name, parser, shared) for name, parser in parsers.items())
    groups = (f"**{name}**: {_code(flags)}" for name, flags in shared.items())
    return f"{bullets(entries)}\n## Shared options\n\n{bullets(groups)}"


def _parsers() -> Iterator[tuple[str, argparse.ArgumentParser]]:
    """Each command's parser, or those of its actions if it has some."""
    for name, purpose in PURPOSES.items():
        parser = argparse.ArgumentParser(description=purpose)
        import_command(name).add_arguments(parser)
        actions = [one for one in parser._actions if isinstance(one, argparse._SubParsersAction)]
        if not actions:
            yield name, parser
        for action in actions:
            for choice in action._get_subactions():
                own = action.choices[choice.dest]
                own.description = choice.help
                yield f"{name} {choice.dest}", own


def _flags(actions: Iterable[argparse.Action]) -> list[str]:
    return [one.option_strings[0] for one in actions if one.option_strings and one.dest != "help"]


def _group(parsers: Iterable[argparse.ArgumentParser], title: str) -> Sequence[str]:
    """The flags that most commands have in the group of this title."""
    groups = (group for parser in parsers for group in parser._action_groups)
    found = Counter(tuple(_flags(one._group_actions)) for one in groups if one.title == title)
    return found.most_common(1)[0][0]


def _command(name: str, parser: argparse.ArgumentParser, shared: dict[str, Sequence[str]]) -> str:
    words = [name, *(_operand(one) for one in parser._actions if not one.option_strings)]
    flags = _flags(parser._actions)
    groups = [group for group, own in shared.items() if set(own) <= set(flags)]
    flags = [flag for flag in flags if not any(flag in shared[group] for group in groups)]
    options = [_code(flags), *(f"**{group}**" for group in groups)]
    if name == "serve":
        options = ["[Settings](settings.md)"]
    return f"`{' '.join(words)}`: {parser.description}. {', '.join(filter(None, options))}"


def _operand(action: argparse.Action) -> str:
    name = "|".join(action.choices) if action.choices else str(action.metavar or action.dest)
    return f"[{name}]" if action.nargs == "?" else name


def _code(words: Iterable[str]) -> str:
    return " ".join(f"`{word}`" for word in words)


def list_operations() -> str:
    """Each route beside the RPC of the same name, and then the statuses of errors."""
    calls = {
        method.name: f"`{method.name}`"
        for module in (traffic_engineering_pb2, operator_pb2)
        for service in module.DESCRIPTOR.services_by_name.values()
        for method in service.methods
    }
    entries = []
    for route in (one for router in ROUTERS for one in router.routes):
        if isinstance(route, APIRoute) and route.include_in_schema:
            call = calls.pop(route.name.title().replace("_", ""), None)
            entry = f"`{' '.join(sorted(route.methods or ()))} {route.path_format}`"
            entries.append(f"{', '.join(filter(None, [entry, call]))}: {_purpose(route.endpoint)}")
    entries += [f"{call}: gRPC only." for call in calls.values()]

    reasons: dict[str, list[str]] = {}
    for reason in sorted(Reason, key=STATUSES.__getitem__):
        code = f", `{CODES[reason].name}`" if reason in CODES else ""
        reasons.setdefault(f"{STATUSES[reason].value}{code}", []).append(reason)
    errors = (f"{statuses}: {_code(own)}" for statuses, own in reasons.items())
    return (
        f"## REST routes and their gRPC calls\n\n{bullets(entries)}\n"
        f"## Errors: HTTP status, gRPC code and reasons\n\n{bullets(errors)}"
    )


def list_python_names() -> str:
    sections = {
        module.__name__: {name: getattr(module, name) for name in module.__all__}
        for module in (geminet, geminet.client)
    }
    sections["geminet.client.Client"] = {
        name: member
        for name, member in inspect.getmembers(geminet.client.Client)
        if not name.startswith("_")
    }
    return "\n".join(
        f"## `{title}`\n\n{bullets(f'`{name}`: {_purpose(one)}' for name, one in members.items())}"
        for title, members in sections.items()
    )


def _purpose(value: object) -> str:
    """The first sentence of its docstring. A generated message has none of its own."""
    if descriptor := getattr(value, "DESCRIPTOR", None):
        return f"The message `{descriptor.full_name}`."
    first_line = (inspect.getdoc(value) or "").partition("\n")[0]
    return first_line.split(". ")[0].removesuffix(".") + "."


GENERATORS: Generators = {
    **reference.GENERATORS,
    "commands.md": list_commands,
    "api.md": list_operations,
    "python.md": list_python_names,
}

if __name__ == "__main__":
    reference.write_pages(Path(sys.argv[1]) / "reference", GENERATORS)
