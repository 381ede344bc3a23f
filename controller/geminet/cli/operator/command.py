"""What the operator's commands share: one request, shown as tables or as JSON."""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

from geminet.cli.arguments import add_json
from geminet.cli.rest_arguments import add_rest, client_for
from geminet.cli.terminal import table
from geminet.client.rest import Reply, RestClient
from geminet.network.units import format_rate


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


def listing(header: Sequence[str], rows: Sequence[Sequence[str]], align: str, empty: str) -> str:
    return table([header, *rows], align) if rows else empty


def mlu(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def arrow(entry: Reply) -> str:
    return f"{entry['source']} -> {entry['target']}"


def moment(text: str | None) -> str:
    """An RFC 3339 time in UTC, shortened to the second."""
    return "-" if text is None else f"{text[:10]} {text[11:19]}Z"


def plan_facts(plan: Reply) -> list[tuple[str, str]]:
    facts = [
        ("MLU", f"{mlu(plan['mlu'])}, and at best {mlu(plan['lower_bound'])} on these paths"),
        ("Plan", f"{plan['plan_number']}, for revision {plan['revision']}"),
    ]
    if plan["unroutable_demand"]:
        facts.append(("Unroutable", format_rate(plan["unroutable_demand"])))
    return facts + [("Warning", warning) for warning in plan["warnings"]]


def show_write(reply: Reply) -> str:
    if (plan := reply.get("plan")) is None:
        return f"Done, as revision {reply['revision']}."
    changed = ("Changed", f"{plan['changed_pairs'] or 0:,} pairs")
    return table([("Mode", plan["mode"]), *plan_facts(plan), changed], "<<")
