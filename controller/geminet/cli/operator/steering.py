"""Commands that take over: drains, modes, rollback and held updates."""

import argparse

from geminet.cli.operator.command import Command, get, listing, moment, show_write, write
from geminet.cli.terminal import printable
from geminet.client.rest import Reply, RestClient
from geminet.errors import InputError

MODES = ("active", "shadow", "frozen", "shortest")


def _add_subject(parser: argparse.ArgumentParser) -> argparse._MutuallyExclusiveGroup:
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("--link", nargs=2, metavar=("SOURCE", "TARGET"), help="both directions")
    subject.add_argument("--node", help="its transit; its own traffic stays")
    subject.add_argument("--srlg", metavar="GROUP", help="a shared-risk group")
    parser.add_argument("--one-way", action="store_true", help="with --link: this direction only")
    parser.add_argument("--member", type=int, metavar="N", help="with --link: one member, from 0")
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
        if given.one_way or given.member is not None:
            raise InputError("--one-way and --member need --link")
        return None
    ends = dict(zip(("source", "target"), given.link, strict=True))
    return ends | {"both_directions": not given.one_way, "member": given.member}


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
        subject = given.node, given.srlg
        drains = get(client, "drains")["drains"]
        numbers = [
            one["id"] for one in drains if one["active"] and (one["node"], one["srlg"]) == subject
        ]
    if not numbers:
        raise InputError("no such drain is in force; see geminet drains")
    return [write(client, "DELETE", f"drains/{number}") for number in numbers][-1]


def _show_drains(reply: Reply) -> str:
    rows = [
        (
            *(str(one["id"]), one["subject"], "in force" if one["active"] else "to come"),
            *(moment(one["start"]), moment(one["end"]), one["by"], one["reason"]),
        )
        for one in reply["drains"]
    ]
    header = ("Drain", "Of", "State", "Start", "End", "By", "Reason")
    return listing(header, rows, "><<<<<<", "Nothing is drained.")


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
    "rollback": Command(
        lambda client, given: write(client, "POST", "plan/rollback", {"plan_number": given.plan}),
        show_write,
        lambda parser: parser.add_argument(
            "plan", nargs="?", type=int, metavar="PLAN", help="default: the last with other splits"
        ),
    ),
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
