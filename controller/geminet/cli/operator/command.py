"""What the operator's commands share: one request, shown as tables or as JSON."""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

from geminet.cli.arguments import add_json
from geminet.cli.rest_arguments import add_rest, client_for
from geminet.cli.terminal import counted, table
from geminet.client.rest import Reply, RestClient
from geminet.network.units import format_rate

MODES = ("active", "shadow", "frozen", "shortest")
# The modes in which the solver is not in charge, and what traffic is on.
OVERRIDES = {"frozen": "the frozen splits", "shortest": "shortest paths"}
_FAILURES = {"mlu_after_failure": "worst_failure", "mlu_after_srlg_failure": "worst_srlg"}


@dataclass(frozen=True)
class Command:
    """An operator's command: `ask` gets a reply, and `show` makes text of it."""

    ask: Callable[[RestClient, argparse.Namespace], Reply]
    show: Callable[[Reply], str]
    own_arguments: Callable[[argparse.ArgumentParser], object] = lambda parser: None

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        self.own_arguments(parser)
        add_rest(parser)
        add_json(parser)

    def run(self, arguments: argparse.Namespace) -> int:
        reply = self.ask(client_for(arguments), arguments)
        print(json.dumps(reply) if arguments.json else self.show(reply))
        return 0


def get(client: RestClient, route: str, **query: object) -> Reply:
    return client.request("GET", f"/v1/{route}?{urlencode(query, errors='replace')}")


def write(client: RestClient, method: str, route: str, body: object = None) -> Reply:
    """Send a write, and wait for the plan that includes it."""
    return client.request(method, f"/v1/{route}?wait=true", body)


def add_limit(parser: argparse.ArgumentParser, default: int = 20) -> None:
    parser.add_argument(
        "--limit",
        type=int,
        default=default,
        metavar="N",
        help="rows to show (default: %(default)s)",
    )


def add_ends(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE")
    parser.add_argument("target", metavar="TARGET")


def add_dry_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="only say what it would do")


def add_member_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--one-way", action="store_true", help="only from SOURCE to TARGET")
    member = parser.add_mutually_exclusive_group()
    member.add_argument("--member", type=int, metavar="N", help="one of parallel links, from 0")
    member.add_argument("--port", type=int, metavar="N", help="the one on this port of SOURCE")


def link_selection(given: argparse.Namespace, source: str, target: str) -> Reply:
    which = {"member": given.member, "source_port": given.port}
    return {"source": source, "target": target, "both_directions": not given.one_way, **which}


def listing(header: Sequence[str], rows: Sequence[Sequence[str]], align: str, empty: str) -> str:
    return table([header, *rows], align) if rows else empty


def mlu(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def arrow(entry: Reply) -> str:
    return f"{entry['source']} -> {entry['target']}"


def moment(text: str | None) -> str:
    """An RFC 3339 time in UTC, shortened to the second."""
    return "-" if text is None else f"{text[:10]} {text[11:19]}Z"


def refuses_traffic(plan: Reply) -> bool:
    """Whether not all traffic fits, and a plan's splits are for throughput and not for the MLU."""
    return "admitted" in plan and plan["mlu"] > 1


def plan_facts(plan: Reply, mlu_if_active: float | None = None) -> list[tuple[str, str]]:
    """A plan's figures. Its bound is shown only where the solver was free to approach it."""
    figure = mlu(plan["mlu"])
    if plan["mode"] in OVERRIDES:
        figure += f" on {OVERRIDES[plan['mode']]}"
    elif refuses_traffic(plan):
        figure += ", if no rate is limited"
    elif plan.get("base") != "igp":  # There, the bound is that for any routing.
        figure += f", and at best {mlu(plan['lower_bound'])} on these paths"
    facts = [("MLU", figure)]
    # A stopgap lacks these, and so does an older daemon.
    if plan.get("mlu_ecmp") is not None and plan["mode"] not in OVERRIDES:
        facts.insert(0, ("ECMP", f"would give {mlu(plan['mlu_ecmp'])}"))
        facts.append(("Any routing", f"at best {mlu(plan['lower_bound_any_routing'])}"))
    if plan.get("steered_pairs") is not None:
        facts.append(("Steered", f"{counted(plan['steered_pairs'], 'pair')}; the rest follow ECMP"))
    facts += goal_facts(plan)
    if mlu_if_active is not None:
        facts.append(("If active", f"{mlu(mlu_if_active)}, which geminet mode active would give"))
    if plan.get("plan_number"):
        hasty = ", a stopgap until the solve ends" * (plan["stop_reason"] == "rerouted")
        facts.append(("Plan", f"{plan['plan_number']}, for revision {plan['revision']}{hasty}"))
    if plan["unroutable_demand"]:
        facts.append(("Unroutable", format_rate(plan["unroutable_demand"])))
    facts += [("Warning", warning) for warning in plan["warnings"]]
    return facts + [("Hint", hint) for hint in plan["hints"]]


def goal_facts(plan: Reply) -> list[tuple[str, str]]:
    """The figures that a plan has only with classes, the objective throughput or protection."""
    facts = []
    for one in plan.get("classes", []):
        figure = f"{one['name']}: MLU {mlu(one['mlu'])}"
        if plan.get("mode") not in OVERRIDES:
            figure += f", and at best {mlu(one['lower_bound'])}"
        if "admitted" in one:
            figure += f"; {format_rate(one['admitted'])} admitted"
        facts.append(("Class", figure))
    if "admitted" in plan:
        rates = (format_rate(plan[key]) for key in ("admitted", "upper_bound"))
        facts.append(("Admitted", ", and at best ".join(rates)))
    return facts + [
        (
            "After a failure",
            f"MLU {mlu(plan[key])} at worst, if {plan[name]} fails and pairs rescale",
        )
        for key, name in _FAILURES.items()
        if plan.get(name)
    ]


def mode_fact(mode: str) -> tuple[str, str]:
    return "Mode", mode + ": plans are not being installed" * (mode == "shadow")


def show_write(reply: Reply) -> str:
    """Show the plan that answers a write, or would, and all that the reply remarks on."""
    if (plan := reply.get("plan")) is None:
        facts = [("Done", f"as revision {reply['revision']}")]
    else:
        facts = [mode_fact(plan["mode"]), *plan_facts(plan)]
    if reply.get("dry_run"):
        facts.insert(0, ("Dry run", "nothing has changed; this is what would follow"))
    elif plan is not None:
        facts.append(("Changed", counted(plan["changed_pairs"] or 0, "pair")))
    if reply.get("not_stored"):
        facts.append(("Warning", "it is in force but not stored; send it again after a restart"))
    titles = {"notes": "Note", "doubts": "Doubt", "warnings": "Warning", "assumptions": "Assumed"}
    facts += [(title, text) for key, title in titles.items() for text in reply.get(key, [])]
    facts += [("Unused", ", ".join(reply["unused"]))] if reply.get("unused") else []
    return table(facts, "<<")
