"""What-ifs and the failure sweep: on a daemon, or on two files."""

import argparse
import time
from functools import partial
from pathlib import Path

from geminet.cli.arguments import add_format
from geminet.cli.demand_arguments import add_demand_arguments
from geminet.cli.files.class_arguments import add_class_arguments
from geminet.cli.files.solver_arguments import add_objective_arguments, add_solver_arguments
from geminet.cli.input_files import print_warnings
from geminet.cli.operator.command import (
    MODES,
    OVERRIDES,
    Command,
    add_limit,
    get,
    goal_facts,
    listing,
    mlu,
    refuses_traffic,
)
from geminet.cli.terminal import link_table, show_progress, table
from geminet.client.errors import InvalidInput
from geminet.client.rest import Reply, RestClient
from geminet.errors import InputError
from geminet.network.units import format_rate

KINDS = ("link", "node", "srlg")
_POLL_SECONDS = 0.1
# The flag behind each field of a what-if. Three flags share `links`.
_FLAGS = {
    "failed_nodes": "--fail-node",
    "failed_srlgs": "--fail-srlg",
    "drained_nodes": "--drain-node",
    "drained_srlgs": "--drain-srlg",
    "demand_scale": "--scale",
    "class_scales": "--scale-class",
}


def _add_files(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group("files, in place of a daemon")
    files.add_argument("topology", nargs="?", type=Path, metavar="TOPOLOGY")
    files.add_argument("demands", nargs="?", type=Path, metavar="DEMANDS")
    files.add_argument("--interval", type=int, default=0, metavar="I", help="which matrix")
    add_format(files)
    files.add_argument("--default-capacity", metavar="RATE", help="for links that give none")
    add_demand_arguments(parser)
    _add_planning_arguments(parser)


def _add_planning_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `solve` that stand, on files, for a daemon's classes and settings."""
    add_class_arguments(parser)
    add_objective_arguments(parser)
    add_solver_arguments(parser)


def _on_files(given: argparse.Namespace) -> bool:
    if given.topology is not None and (given.demands is None or given.rest is not None):
        raise InputError("give TOPOLOGY and DEMANDS together, and then no --rest")
    if given.topology is None:
        _refuse_planning_arguments(given)
    return given.topology is not None


def _refuse_planning_arguments(given: argparse.Namespace) -> None:
    reason = "applies to TOPOLOGY and DEMANDS; a daemon plans by its own classes and settings"
    _add_planning_arguments(parser := argparse.ArgumentParser(add_help=False))
    for action in parser._actions:
        if getattr(given, action.dest) != action.default:
            if action.dest != "paths":  # Released scripts may pass that one.
                raise InputError(reason, action.option_strings[0])
            print_warnings([f"--paths: {reason}"])


def _add_what_if_arguments(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    changes = parser.add_argument_group("changes; each can be repeated, and all are tried together")

    def add(flag: str, *names: str) -> None:
        count = len(names) if len(names) > 1 else None
        metavar = names if count else names[0]
        changes.add_argument(flag, action="append", default=[], nargs=count, metavar=metavar)

    for verb in ("fail", "drain"):
        add(f"--{verb}-link", "SOURCE", "TARGET")
        add(f"--{verb}-node", "NODE")
        add(f"--{verb}-srlg", "GROUP")
    add("--capacity", "SOURCE", "TARGET", "RATE")
    add("--scale-class", "NAME", "X")
    changes.add_argument(
        "--scale", type=float, default=1.0, metavar="X", help="multiply all traffic"
    )
    changes.add_argument("--mode", choices=MODES, help="default: the one that the daemon is in")


def _what_if(client: RestClient, given: argparse.Namespace) -> Reply:
    links = [{"source": a, "target": b, "up": False} for a, b in given.fail_link]
    links += [{"source": a, "target": b, "drained": True} for a, b in given.drain_link]
    links += [{"source": a, "target": b, "capacity": rate} for a, b, rate in given.capacity]
    document = {
        "links": links,
        "failed_nodes": given.fail_node,
        "failed_srlgs": given.fail_srlg,
        "drained_nodes": given.drain_node,
        "drained_srlgs": given.drain_srlg,
        "demand_scale": given.scale,
    }
    more = {"mode": given.mode, "class_scales": _class_scales(given.scale_class)}
    document |= {key: value for key, value in more.items() if value}  # Older daemons refuse them.
    try:
        if not _on_files(given):
            return client.request("POST", "/v1/what-if", document)
        if given.mode:
            raise InputError("needs a daemon, not files", "--mode")
        from geminet.cli.operator import offline  # It loads the solver.

        return offline.what_if_on_files(given, document)
    except (InputError, InvalidInput) as error:
        field, _, reason = str(error).partition(": ")
        if flag := _flag_behind(field, given):
            raise InputError(reason, flag) from None
        raise


def _flag_behind(field: str, given: argparse.Namespace) -> str | None:
    """The flag that gave a field of the request, such as `links[0].source`, if one did."""
    links = {"--fail-link": given.fail_link, "--drain-link": given.drain_link}
    links["--capacity"] = given.capacity
    typed = (" ".join([flag, *words]) for flag, each in links.items() for words in each)
    flags = _FLAGS | {f"links[{place}]": words for place, words in enumerate(typed)}
    key = field.partition(".")[0]
    return flags.get(key) or flags.get(key.partition("[")[0])


def _class_scales(given: list[list[str]]) -> dict[str, float]:
    try:
        return {name: float(scale) for name, scale in given}
    except ValueError:
        raise InputError("takes a class's name and then a number", "--scale-class") from None


def _show_what_if(reply: Reply, *, has_failure: bool = True) -> str:
    plan = reply["plan"]
    after = "After solving again", f"{mlu(plan['mlu'])}, and at best {mlu(plan['lower_bound'])}"
    if refuses_traffic(plan):
        after = after[0], f"{mlu(plan['mlu'])}, if no rate is limited"
    if (mode := plan.get("mode")) in OVERRIDES:
        after = f"In {mode} mode", mlu(plan["mlu"])
    at_first = "After local repair" if has_failure else "Before solving again"
    facts = [
        ("MLU now", mlu(reply["mlu_before"])),
        (at_first, mlu(reply["mlu_after_local_repair"])),
        after,
        *goal_facts(plan),
    ]
    if plan["unroutable_demand"]:
        facts.append(("Unroutable", format_rate(plan["unroutable_demand"])))
    facts += [("Warning", warning) for warning in plan["warnings"]]
    facts += [("Note", note) for note in reply.get("notes", [])]
    return f"{table(facts, '<<')}\n\n{link_table(reply['busiest_links'])}"


class _WhatIf(Command):
    """`what-if`, whose reply does not say whether anything failed, though its wording must."""

    def run(self, arguments: argparse.Namespace) -> int:
        has_failure = any((arguments.fail_link, arguments.fail_node, arguments.fail_srlg))
        return Command(self.ask, partial(_show_what_if, has_failure=has_failure)).run(arguments)


def _add_failure_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    parser.add_argument(
        "--kind", action="append", choices=KINDS, help="fail only these; it can be repeated"
    )
    add_limit(parser)
    running = parser.add_mutually_exclusive_group()
    running.add_argument("--last", action="store_true", help="show the daemon's last sweep")
    running.add_argument("--cancel", action="store_true", help="stop the daemon's sweep")


def _failure_sweep(client: RestClient, given: argparse.Namespace) -> Reply:
    """Run or fetch a failure sweep. Ctrl-C cancels it, and shows what it had found."""
    if given.limit < 1:
        raise InputError("must be 1 or more", "--limit")
    if _on_files(given):
        from geminet.cli.operator import offline

        return offline.failure_sweep_on_files(given, given.kind or KINDS)
    if given.cancel:
        client.request("DELETE", "/v1/failure-sweep")
    elif not given.last:
        sweep = client.request("POST", "/v1/failure-sweep", {"kinds": given.kind or KINDS})
        try:
            while sweep["state"] == "running":
                show_progress(f"{sweep['done']:,} of {sweep['total']:,} failures")
                time.sleep(_POLL_SECONDS)
                sweep = get(client, "failure-sweep", limit=1)
        except KeyboardInterrupt:
            client.request("DELETE", "/v1/failure-sweep")
        finally:
            show_progress("")
    return get(client, "failure-sweep", limit=given.limit)


def _show_failure_sweep(sweep: Reply) -> str:
    failures, rows = sweep["failures"], []
    rates = {"cut_off_demand": "Cut off"}
    if any(one.get("refused_demand") for one in failures):
        rates["refused_demand"] = "Refused"

    def figures(one: Reply) -> list[str]:
        lost = (format_rate(one[key]) if one[key] else "-" for key in rates)
        return [*lost, mlu(one["mlu_after_local_repair"]), mlu(one["mlu"])]

    for one in failures:
        busiest = f"{one['busiest_source']} -> {one['busiest_target']}" if one["mlu"] else "-"
        rows.append((f"{one['kind']} {one['name']}", *figures(one), busiest))
        rows += [(f"  class {own['name']}", *figures(own), "") for own in one.get("classes", [])]
    header = ("Failure", *rates.values(), "MLU: local repair", "new plan", "Busiest link")
    head = (
        f"{sweep['state'].capitalize()}: {sweep['done']:,} of {sweep['total']:,} failures tried. "
        f"The MLU with none is {mlu(sweep['mlu'])}."
    )
    if any(one.get("classes") for one in failures):
        head += " A class's MLU counts those above it."
    if any(one["kind"] == "node" for one in failures):
        head += " A failed node's own traffic is not counted as cut off."
    align = "<" + ">" * (len(header) - 2) + "<"
    return f"{head}\n\n{listing(header, rows, align, '')}".rstrip()


COMMANDS = {
    "what-if": _WhatIf(_what_if, _show_what_if, _add_what_if_arguments),
    "sweep": Command(_failure_sweep, _show_failure_sweep, _add_failure_sweep_arguments),
}
