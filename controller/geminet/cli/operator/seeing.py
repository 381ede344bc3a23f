"""Commands that show a daemon's state, and change nothing."""

import argparse
import json
import math
from functools import partial
from pathlib import Path

from geminet.cli.operator.command import (
    OVERRIDES,
    Command,
    add_ends,
    add_limit,
    arrow,
    get,
    listing,
    mlu,
    mode_fact,
    moment,
    plan_facts,
)
from geminet.cli.terminal import counted, link_table, printable, table
from geminet.client.rest import Reply, RestClient
from geminet.formats.contents import replacing
from geminet.network.units import format_rate

_MOST_LINKS_IN_STATUS = 10


def _add_ends_and_limit(parser: argparse.ArgumentParser) -> None:
    add_ends(parser)
    add_limit(parser)


def _add_history_arguments(parser: argparse.ArgumentParser) -> None:
    add_limit(parser)
    parser.add_argument("--before", type=int, default=0, metavar="ID", help="only earlier events")
    parser.add_argument("--traffic", action="store_true", help="list routine matrices too")
    parser.add_argument("--orders", action="store_true", help="list only what operators did")


def _show_status(status: Reply) -> str:
    links, age, plan = status["links"], status["demands_age_seconds"], status["plan"]
    troubles = [
        f"{links[kind]:,} {kind}" for kind in ("down", "flapping", "drained") if links[kind]
    ]
    size = f"{status['nodes']:,} nodes, {links['total']:,} directed links"
    mode = mode_fact(status["mode"])
    # An older daemon lacks the keys that are read with `get`.
    facts = _first_links("Down", status.get("link_faults", []))
    if not status["leading"]:
        facts.append(("Standby", f"the leader is at {status['leader'] or 'no known address'}"))
    facts.append((mode[0], mode[1] + ("" if status["ready"] else ", and not ready")))
    facts += plan_facts(plan, status.get("mlu_if_active")) if plan else [("Plan", "none yet")]
    if plan and plan["mlu"] > 1:
        facts.append(("Overload", "a link gets more than it can carry; geminet why explains"))
    if plan and plan["mode"] in OVERRIDES and status.get("mlu_if_active", 0) is None:
        facts.append(("If active", "not worked out yet; geminet what-if --mode active waits"))
    facts += [
        ("Network", ", ".join([size, *troubles])),
        ("Traffic", "none sent yet" if age is None else f"the last matrix came {age:,.0f} s ago"),
    ]
    if status["storage_failing"]:
        facts.append(("Storage", "failing: writes are refused, but failures are still answered"))
    if status["switches"]:
        states = (f"{count:,} {state}" for state, count in status["switches"].items())
        facts.append(("Switches", ", ".join(states)))
    facts += [("BGP peer", _peer(peer)) for peer in status.get("peers", [])]
    facts += _first_links("Warning", status.get("link_warnings", []))
    facts += [("Note", note) for note in status.get("notes", [])]
    facts += [("Doubt", doubt["detail"]) for doubt in status["doubts"]]
    for held in status["held_updates"]:
        details = "; ".join(doubt["detail"] for doubt in held["doubts"])
        facts.append(("Held", f"update {held['id']}, from {held['by']}: {details}"))
    return table(facts, "<<")


def _peer(peer: Reply) -> str:
    words = [f"{peer['address']} {peer['state']}"]
    if "link-state" in peer["families"]:
        words.append(counted(peer["link_state_routes"], "link-state route"))
    if "sr-policy" in peer["families"]:
        words.append(f"policies advertised: {peer['advertised_policies']:,}")
    return ", ".join(words) + (f": {peer['error']}" if peer["error"] else "")


def _first_links(title: str, links: list[Reply]) -> list[tuple[str, str]]:
    """Lines for the newest faults or warnings. Both directions share one if the cause is one."""
    lines: dict[object, str] = {}
    for link in sorted(links, key=lambda one: one.get("since") or "", reverse=True):
        name, kind, detail = _trouble(link)
        ends = (link["source"], link["source_port"]), (link["target"], link["target_port"])
        cause = kind, link.get("member"), _since(link)
        if (way_back := (ends[::-1], cause)) in lines and kind != "miswired":
            lines[way_back] = lines[way_back].replace(" -> ", " - ", 1)
        else:
            since = f" since {cause[2]}" if link.get("since") else ""
            lines[ends, cause] = f"{name}{since}: {kind}: {detail}"
    shown = [(title, line) for line in lines.values()][:_MOST_LINKS_IN_STATUS]
    more = len(lines) - len(shown)
    return shown + [(title, f"and {more:,} more, which geminet links lists")] * bool(more)


def _trouble(link: Reply) -> tuple[str, str, str]:
    member = f" member {link['member']}" if link.get("member") else ""
    return arrow(link) + member, link.get("fault") or link["warning"], link["detail"]


def _since(link: Reply) -> str:
    return moment(link.get("since"))


def _ask_links(client: RestClient, given: argparse.Namespace) -> Reply:
    status = get(client, "status")
    troubles = {key: status.get(key, []) for key in ("link_faults", "link_warnings")}
    return get(client, "plan/links", limit=given.limit) | troubles


def _show_links(reply: Reply) -> str:
    tables = [link_table(reply["links"])]
    if faults := [(*_trouble(link), _since(link)) for link in reply["link_faults"]]:
        tables.append(table([("Out of use", "Fault", "Why", "Since"), *faults], "<<<<"))
    if warnings := list(map(_trouble, reply["link_warnings"])):
        tables.append(table([("In use", "Warning", "Why"), *warnings], "<<<"))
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


def _add_pair_arguments(parser: argparse.ArgumentParser) -> None:
    add_ends(parser)
    parser.add_argument(
        "--class", dest="traffic_class", metavar="NAME", help="this class's, and not the default's"
    )


def _ask_pair(client: RestClient, given: argparse.Namespace) -> Reply:
    query = {"class": given.traffic_class} if given.traffic_class else {}
    return get(client, "plan/splits", source=given.source, target=given.target, **query)


def _show_pair(page: Reply) -> str:
    paths = [path for split in page["splits"] for path in split["paths"]]
    rows = [(f"{path['ratio']:.1%}", " - ".join(path["nodes"])) for path in paths]
    rest = 1 - sum(path["ratio"] for path in paths)
    if page.get("unsteered_pairs") or (paths and rest > 1e-4):
        rows.append((f"{rest:.1%}", "ECMP"))
    admitted = "".join(
        f"\n\n{format_rate(split['admitted'])} of {format_rate(split['demand'])} is admitted."
        for split in page["splits"]
        if "admitted" in split
    )
    return listing(("Share", "Path"), rows, "><", "No path connects them.") + admitted


def _show_classes(reply: Reply) -> str:
    rows = [
        (
            one["name"],
            " ".join(map(str, one.get("dscp", "-"))),
            *(str(one.get(key, "-")) for key in ("color", "max_stretch")),
            ", ".join(f"{end['source']} - {end['target']}" for end in one.get("avoid", [])) or "-",
        )
        for one in reply["classes"]
    ]
    header = "Class", "DSCP", "Colour", "Stretch", "Avoids"
    return listing(header, rows, "<<>><", "No class is defined: all traffic is the default.")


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
        return "No traffic is being routed."
    head = f"The MLU is {mlu(reply['mlu'])}. These links keep it from going below"
    if (mode := reply.get("mode")) in OVERRIDES:
        head = (
            f"The MLU is {mlu(reply['mlu'])}, on {OVERRIDES[mode]}:\n\n"
            f"{link_table(reply['busiest_links'])}\n\n"
            f"Going active would give {mlu(reply['mlu_if_active'])}."
        )
        # The bound is for the paths in force, and going active may find others.
        if (reply["mlu_if_active"] or math.inf) < reply["lower_bound"] * (1 - 1e-6):
            return f"{head} It would find better paths than those in force."
        head += " On today's paths, these links would keep it from going below"
    elif reply["mlu"] > 1.05 * reply["lower_bound"]:
        head = (
            f"The MLU is {mlu(reply['mlu'])}, well above its bound; geminet status may say why.\n"
            "At best, these links would keep it from going below"
        )
    return (
        f"{head} {mlu(reply['lower_bound'])}:\n\n"
        + table([("Link", "Utilisation", "Capacity", "Share"), *rows], "<>>>")
        + "\n\n1% more capacity on a link lowers that by its share of 1%, until others take over."
    )


def _add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    for name, default in ("before", "the last with other splits"), ("after", "the plan in force"):
        parser.add_argument(
            name, nargs="?", type=int, default=0, metavar=name.upper(), help=f"default: {default}"
        )
    add_limit(parser, 10)


def _show_comparison(reply: Reply) -> str:
    def split(pair: Reply, when: str) -> str:
        shares = [f"{one['ratio']:.0%} {'-'.join(one['nodes'])}" for one in pair[when]]
        if on_ecmp := pair.get(f"ecmp_{when}"):
            shares.append(f"{on_ecmp:.0%} ECMP")
        return ", ".join(shares) or "none"

    head = (
        f"From plan {reply['before']} to plan {reply['after']}, the MLU went from "
        f"{mlu(reply['mlu_before'])} to {mlu(reply['mlu_after'])}.\n"
        f"{counted(reply['moved_pairs'], 'pair')} moved {format_rate(reply['moved_demand'])} of "
        f"{format_rate(reply['total_demand'])}, and {counted(reply['hotter_links'], 'link')} got "
        "hotter."
    )
    links = [
        (arrow(one), f"{one['utilisation_before']:.1%}", f"{one['utilisation_after']:.1%}")
        for one in reply["links"]
    ]
    pairs = []
    for one in reply["pairs"]:
        moved = format_rate(one["demand"] * one["moved_share"])
        pairs.append((arrow(one), moved, f"before: {split(one, 'before')}"))
        pairs.append(("", "", f"after:  {split(one, 'after')}"))
    parts = (
        listing(("Hotter", "Before", "After"), links, "<>>", ""),
        listing(("Pair", "Moved", "Paths"), pairs, "<><", ""),
    )
    return "\n\n".join(filter(None, (head, *parts)))


def _show_switches(reply: Reply) -> str:
    columns = ("node", "dpid", "state", "revision", "protocol", "hosts", "error")
    switches = reply["switches"]
    rows = [["-" if one.get(key) is None else str(one[key]) for key in columns] for one in switches]
    header = ("Node", "Dpid", "State", "Revision", "Protocol", "Hosts", "Error")
    empty = "No switches: the daemon has no OpenFlow port, or no plan."
    notes = [(one["node"], note) for one in switches for note in one.get("notes", [])]
    tables = [listing(header, rows, "<><><><", empty)]
    return "\n\n".join(tables + ([table([("Node", "Note"), *notes], "<<")] if notes else []))


def _add_optional_ends(parser: argparse.ArgumentParser) -> None:
    for end, which in ("source", "head-end"), ("target", "endpoint"):
        parser.add_argument(
            end, nargs="?", default="", metavar=end.upper(), help=f"only this {which}"
        )


def _ask_policies(client: RestClient, given: argparse.Namespace) -> Reply:
    ask = partial(get, client, "policies", source=given.source, target=given.target)
    reply = ask()
    while reply["next_page_token"]:
        page = ask(page_token=reply["next_page_token"])
        reply = page | {"policies": reply["policies"] + page["policies"]}
    return reply


def show_policies(reply: Reply) -> str:
    rows = []
    for policy in reply["policies"]:
        name, lists = (arrow(policy), str(policy["color"])), policy["segment_lists"]
        for one in lists:
            share = one["weight"] / sum(each["weight"] for each in lists)
            rows.append(
                (*name, str(one["weight"]), f"{share:.1%}", " ".join(map(str, one["labels"])))
            )
            name = "", ""
    header = "Policy", "Colour", "Weight", "Share", "Labels"
    return listing(header, rows, "<>>><", "No policy: that traffic follows the IGP.")


def _show_plans(reply: Reply) -> str:
    rows = [
        (
            *(str(plan["plan_number"]), moment(plan["time"]), str(plan["revision"])),
            *(mlu(plan["mlu"]), mlu(plan["lower_bound"]), f"{plan['changed_pairs']:,}"),
            "yes" if plan["plan_number"] >= reply["oldest_kept"] else "no",
            "stopgap" if plan.get("stopgap") else plan.get("mode", ""),
        )
        for plan in reply["plans"]
    ]
    header = ("Plan", "Time", "Revision", "MLU", "Bound", "Pairs changed", "Kept", "Made as")
    return listing(header, rows, "><>>>><<", "There is no plan yet.")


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
    "pair": Command(_ask_pair, _show_pair, _add_pair_arguments),
    "classes": Command(lambda client, _: get(client, "classes"), _show_classes),
    "why": Command(lambda client, _: get(client, "plan/bottlenecks"), _show_bottlenecks),
    "switches": Command(lambda client, _: get(client, "switches"), _show_switches),
    "policies": Command(_ask_policies, show_policies, _add_optional_ends),
    "plans": Command(
        lambda client, given: get(client, "plans", limit=given.limit), _show_plans, add_limit
    ),
    "compare": Command(
        lambda client, given: get(
            client, "plans/compare", before=given.before, after=given.after, limit=given.limit
        ),
        _show_comparison,
        _add_compare_arguments,
    ),
    "history": Command(
        lambda client, given: get(
            client,
            "history",
            limit=given.limit,
            before=given.before,
            skip_traffic=not given.traffic,
            only_orders=given.orders,
        ),
        _show_history,
        _add_history_arguments,
    ),
}
