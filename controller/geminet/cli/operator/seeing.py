"""Commands that show a daemon's state, and change nothing."""

import argparse
import json
from pathlib import Path

from geminet.cli.operator.command import (
    Command,
    add_limit,
    arrow,
    get,
    listing,
    mlu,
    moment,
    plan_facts,
)
from geminet.cli.terminal import counted, link_table, printable, table
from geminet.client.rest import Reply, RestClient
from geminet.formats.contents import replacing
from geminet.network.units import format_rate

_MOST_LINKS_IN_STATUS = 10


def _add_ends(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE")
    parser.add_argument("target", metavar="TARGET")


def _add_ends_and_limit(parser: argparse.ArgumentParser) -> None:
    _add_ends(parser)
    add_limit(parser)


def _add_history_arguments(parser: argparse.ArgumentParser) -> None:
    add_limit(parser)
    parser.add_argument("--before", type=int, default=0, metavar="ID", help="only earlier events")
    parser.add_argument("--traffic", action="store_true", help="list routine matrices too")


def _show_status(status: Reply) -> str:
    links, age = status["links"], status["demands_age_seconds"]
    troubles = [
        f"{links[kind]:,} {kind}" for kind in ("down", "flapping", "drained") if links[kind]
    ]
    facts = [
        ("Mode", status["mode"] + ("" if status["ready"] else ", and not ready")),
        *(plan_facts(status["plan"]) if status["plan"] else [("Plan", "none yet")]),
        (
            "Network",
            ", ".join([f"{status['nodes']:,} nodes, {links['total']:,} directed links", *troubles]),
        ),
        ("Traffic", "none sent yet" if age is None else f"the last matrix came {age:,.0f} s ago"),
    ]
    if not status["leading"]:
        facts.insert(0, ("Standby", f"the leader is at {status['leader'] or 'no known address'}"))
    if status["storage_failing"]:
        facts.append(("Storage", "failing: writes are refused, but failures are still answered"))
    if status["switches"]:
        states = (f"{count:,} {state}" for state, count in status["switches"].items())
        facts.append(("Switches", ", ".join(states)))
    for title, key in ("Fault", "link_faults"), ("Warning", "link_warnings"):
        listed = status.get(key, [])  # An older daemon has neither.
        facts += [(title, ": ".join(_trouble(one))) for one in listed[:_MOST_LINKS_IN_STATUS]]
        if (more := len(listed) - _MOST_LINKS_IN_STATUS) > 0:
            facts.append((title, f"and {more:,} more, which geminet links lists"))
    facts += [("Note", note) for note in status.get("notes", [])]
    facts += [("Doubt", doubt["detail"]) for doubt in status["doubts"]]
    for held in status["held_updates"]:
        details = "; ".join(doubt["detail"] for doubt in held["doubts"])
        facts.append(("Held", f"update {held['id']}, from {held['by']}: {details}"))
    return table(facts, "<<")


def _trouble(link: Reply) -> tuple[str, str, str]:
    return arrow(link), link.get("fault") or link["warning"], link["detail"]


def _ask_links(client: RestClient, given: argparse.Namespace) -> Reply:
    status = get(client, "status")
    troubles = {key: status.get(key, []) for key in ("link_faults", "link_warnings")}
    return get(client, "plan/links", limit=given.limit) | troubles


def _show_links(reply: Reply) -> str:
    tables = [link_table(reply["links"])]
    for header, key in (
        (("Out of use", "Fault"), "link_faults"),
        (("In use", "Warning"), "link_warnings"),
    ):
        if reply[key]:
            tables.append(table([(*header, "Why"), *map(_trouble, reply[key])], "<<<"))
    return "\n\n".join(tables)


def _add_topology_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="save it, in place of printing it")


def _ask_topology(client: RestClient, given: argparse.Namespace) -> Reply:
    topology = get(client, "topology", without_faults="true")
    if given.out is None:
        return topology
    with replacing(given.out) as file:
        file.write(f"{_show_topology(topology)}\n".encode())
    return {
        "saved": str(given.out),
        "nodes": len(topology["nodes"]),
        "links": len(topology["edges"]),
    }


def _show_topology(reply: Reply) -> str:
    if "saved" not in reply:
        return json.dumps(reply, indent=1)
    size = f"{counted(reply['nodes'], 'node')} and {counted(reply['links'], 'directed link')}"
    return f"Saved {size} to {printable(reply['saved'])}."


def _show_link(link: Reply) -> str:
    rows = [
        (arrow(pair), format_rate(pair["load"]), f"{pair['load'] / pair['demand']:.0%}")
        for pair in link["pairs"]
    ]
    load, capacity = format_rate(link["load"]), format_rate(link["capacity"])
    head = f"{load} of {capacity}, from {counted(link['pair_count'], 'pair')}"
    return f"{head}\n\n" + listing(("Pair", "Load", "Of its traffic"), rows, "<>>", "It is idle.")


def _show_pair(page: Reply) -> str:
    paths = [path for split in page["splits"] for path in split["paths"]]
    rows = [(f"{path['ratio']:.1%}", " - ".join(path["nodes"])) for path in paths]
    return listing(("Share", "Path"), rows, "><", "No path connects them.")


def _show_bottlenecks(reply: Reply) -> str:
    rows = [
        (
            arrow(one),
            f"{one['utilisation']:.1%}",
            format_rate(one["capacity"]),
            f"{one['share']:.0%}",
        )
        for one in reply["links"]
    ]
    if not rows:
        return "There is no traffic."
    return (
        f"The MLU is {mlu(reply['mlu'])}. These links keep it from going below "
        f"{mlu(reply['lower_bound'])}:\n\n"
        + table([("Link", "Utilisation", "Capacity", "Share"), *rows], "<>>>")
        + "\n\n1% more capacity on a link lowers that by its share of 1%, until others take over."
    )


def _show_switches(reply: Reply) -> str:
    columns = ("node", "dpid", "state", "revision", "protocol", "hosts", "error")
    switches = reply["switches"]
    rows = [["-" if one.get(key) is None else str(one[key]) for key in columns] for one in switches]
    header = ("Node", "Dpid", "State", "Revision", "Protocol", "Hosts", "Error")
    empty = "No switches: the daemon has no OpenFlow port, or no plan."
    notes = [(one["node"], note) for one in switches for note in one.get("notes", [])]
    tables = [listing(header, rows, "<><><><", empty)]
    return "\n\n".join(tables + ([table([("Node", "Note"), *notes], "<<")] if notes else []))


def _show_plans(reply: Reply) -> str:
    rows = [
        (
            *(str(plan["plan_number"]), moment(plan["time"]), str(plan["revision"])),
            *(mlu(plan["mlu"]), mlu(plan["lower_bound"]), f"{plan['changed_pairs']:,}"),
            "yes" if plan["plan_number"] >= reply["oldest_kept"] else "no",
        )
        for plan in reply["plans"]
    ]
    header = ("Plan", "Time", "Revision", "MLU", "Bound", "Pairs changed", "Kept")
    return listing(header, rows, "><>>>><", "There is no plan yet.")


def _show_history(reply: Reply) -> str:
    rows = [
        (
            *(str(event["id"]), moment(event["time"]), event["by"]),
            *(mlu(event["mlu_before"]), mlu(event["mlu_after"])),
            f"{event['kind']}: {event['detail']}",
        )
        for event in reply["events"]
    ]
    header = ("Event", "Time", "By", "MLU before", "after", "What")
    return listing(header, rows, "><<>><", "Nothing has happened yet.")


COMMANDS = {
    "status": Command(lambda client, _: get(client, "status"), _show_status),
    "links": Command(_ask_links, _show_links, add_limit),
    "topology": Command(_ask_topology, _show_topology, _add_topology_arguments),
    "link": Command(
        lambda client, given: get(
            client, "plan/link-traffic", source=given.source, target=given.target, limit=given.limit
        ),
        _show_link,
        _add_ends_and_limit,
    ),
    "pair": Command(
        lambda client, given: get(client, "plan/splits", source=given.source, target=given.target),
        _show_pair,
        _add_ends,
    ),
    "why": Command(lambda client, _: get(client, "plan/bottlenecks"), _show_bottlenecks),
    "switches": Command(lambda client, _: get(client, "switches"), _show_switches),
    "plans": Command(
        lambda client, given: get(client, "plans", limit=given.limit), _show_plans, add_limit
    ),
    "history": Command(
        lambda client, given: get(
            client,
            "history",
            limit=given.limit,
            before=given.before,
            skip_traffic=not given.traffic,
        ),
        _show_history,
        _add_history_arguments,
    ),
}
