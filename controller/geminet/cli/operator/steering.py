"""Commands that take over: drains, modes, rollback and held updates."""

import argparse

from geminet.cli.operator.command import (
    MODES,
    Command,
    add_dry_run,
    add_member_arguments,
    get,
    link_selection,
    listing,
    mlu,
    moment,
    show_write,
    write,
)
from geminet.cli.terminal import counted, printable
from geminet.client.rest import Reply, RestClient
from geminet.errors import InputError
from geminet.network.units import format_rate


def _add_subject(parser: argparse.ArgumentParser) -> argparse._MutuallyExclusiveGroup:
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("--link", nargs=2, metavar=("SOURCE", "TARGET"), help="both directions")
    subject.add_argument("--node", help="its transit; its own traffic stays")
    subject.add_argument("--srlg", metavar="GROUP", help="a shared-risk group")
    add_member_arguments(parser)
    return subject


def _add_drain_arguments(parser: argparse.ArgumentParser) -> None:
    _add_subject(parser)
    parser.add_argument("--start", metavar="TIME", help="such as 2030-01-31T02:00Z (default: now)")
    parser.add_argument("--end", metavar="TIME", help="default: until it is undrained")
    parser.add_argument("--reason", default="", help="for the history")
    parser.add_argument(
        "--force", action="store_true", help="even if it cuts traffic off or overloads a link"
    )


def _link(given: argparse.Namespace) -> Reply | None:
    if given.link is None:
        if given.one_way or given.member is not None or given.port is not None:
            raise InputError("--one-way, --member and --port need --link")
        return None
    return link_selection(given, *given.link)


def _drain(client: RestClient, given: argparse.Namespace) -> Reply:
    body = {key: getattr(given, key) for key in ("node", "srlg", "start", "end", "reason", "force")}
    return write(client, "POST", "drains", body | {"link": _link(given)})


def _show_drain(reply: Reply) -> str:
    drain, effect = reply["drain"], reply["effect"]
    when = "" if drain["active"] else f", from {moment(drain['start'])}"
    head = (
        f"Drain {drain['id']}: {printable(drain['subject'])}{when}. "
        f"It takes the MLU from {effect['mlu_before']:.3f} to {effect['mlu_after']:.3f}."
    )
    return f"{head}\n\n{show_write(reply)}" if drain["active"] else head


def _undrain(client: RestClient, given: argparse.Namespace) -> Reply:
    if (link := _link(given)) is not None:
        return write(client, "PATCH", "links", {"links": [link | {"drained": False}]})
    numbers = [given.id]
    if given.id is None:
        nodes = get(client, "topology")["nodes"] if given.node else []
        labelled = [node["id"] for node in nodes if node.get("label") == given.node]
        by_label = len(labelled) == 1 and all(node["id"] != given.node for node in nodes)
        subject = labelled[0] if by_label else given.node, given.srlg
        drains = get(client, "drains")["drains"]
        numbers = [
            one["id"] for one in drains if one["active"] and (one["node"], one["srlg"]) == subject
        ]
    if not numbers:
        raise InputError("no such drain is in force; see geminet drains")
    return [write(client, "DELETE", f"drains/{number}") for number in numbers][-1]


def _drain_state(drain: Reply) -> str:
    if drain.get("dormant"):
        return "covers no link"
    return "in force" if drain["active"] else "to come"


def _show_drains(reply: Reply) -> str:
    rows = [
        (
            *(str(one["id"]), one["subject"], _drain_state(one)),
            *(moment(one["start"]), moment(one["end"]), one["by"], one["reason"]),
        )
        for one in reply["drains"]
    ]
    header = ("Drain", "Of", "State", "Start", "End", "By", "Reason")
    return listing(header, rows, "><<<<<<", "Nothing is drained.")


def _add_rollback_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plan", nargs="?", type=int, metavar="PLAN", help="default: the last with other splits"
    )
    parser.add_argument("--force", action="store_true", help="even if it raises the MLU")
    add_dry_run(parser)


def _roll_back(client: RestClient, given: argparse.Namespace) -> Reply:
    # Left out unless set, since an older daemon refuses keys that it does not know.
    flags = {name: True for name in ("force", "dry_run") if getattr(given, name)}
    return write(client, "POST", "plan/rollback", {"plan_number": given.plan, **flags})


def _show_rollback(reply: Reply) -> str:
    if "rolled_back_to" not in reply:
        return show_write(reply)
    takes, moves = ("would take", "move") if reply["dry_run"] else ("took", "moved")
    head = (
        f"Going back to plan {reply['rolled_back_to']} {takes} the MLU from "
        f"{mlu(reply['mlu_before'])} to {mlu(reply['mlu_after'])}, and {moves} "
        f"{format_rate(reply['moved_demand'])} of {counted(reply['moved_pairs'], 'pair')}."
    )
    head += " That needs --force." * (reply["dry_run"] and reply["needs_force"])
    return f"{head}\n\n{show_write(reply)}"


def _add_update(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("update", type=int, metavar="UPDATE", help="its number in geminet status")


COMMANDS = {
    "drain": Command(_drain, _show_drain, _add_drain_arguments),
    "undrain": Command(
        _undrain,
        show_write,
        lambda parser: _add_subject(parser).add_argument(
            "--id", type=int, help="a drain's number; it also calls off one that is to come"
        ),
    ),
    "drains": Command(lambda client, _: get(client, "drains"), _show_drains),
    "mode": Command(
        lambda client, given: write(client, "PUT", "mode", {"mode": given.mode}),
        show_write,
        lambda parser: parser.add_argument("mode", choices=MODES),
    ),
    "rollback": Command(_roll_back, _show_rollback, _add_rollback_arguments),
    "confirm": Command(
        lambda client, given: write(client, "POST", f"held-updates/{given.update}/confirm"),
        show_write,
        _add_update,
    ),
    "discard": Command(
        lambda client, given: client.request("DELETE", f"/v1/held-updates/{given.update}"),
        lambda _: "Discarded.",
        _add_update,
    ),
}
