"""`geminet models`: the model store of a running daemon, or of a stopped one's state folder."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from geminet.cli.arguments import add_json
from geminet.cli.rest_arguments import add_rest, client_for
from geminet.cli.terminal import printable, table
from geminet.client.rest import Reply, RestClient
from geminet.formats.files import naming_file
from geminet.learning.checkpoint import Checkpoint, read_checkpoint
from geminet.learning.store import SHIPPED, StoredModel, check_servable
from geminet.learning.trial import Trial

if TYPE_CHECKING:
    from geminet.cli.models.model_folder import FolderStore

_MODEL = "an id, either half of one, or 'shipped'"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def action(
        name: str,
        purpose: str,
        act: Callable[[argparse.Namespace], Reply],
        report: Callable[[Reply], str],
    ) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        own = actions.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        own.set_defaults(act=act, report=report)
        place = own.add_mutually_exclusive_group()
        add_rest(own, place)
        place.add_argument(
            "--state-dir", type=Path, metavar="DIR", help="a stopped daemon's state folder instead"
        )
        add_json(own)
        return own

    action("list", "list the models", lambda given: _store(given).listing(), _listing)
    show = action("show", "show the card of a model or a file", _show, _card)
    show.add_argument("model", metavar="MODEL|FILE", help=f"{_MODEL}; or a checkpoint file")
    add = action("add", "store a checkpoint, without activating it", _add, _card)
    add.add_argument("file", type=Path, metavar="FILE", help="a checkpoint")
    activate = action(
        "activate",
        "use a model, if it passes a trial on the network",
        lambda given: _store(given).activate(given.model, given.force),
        _activation,
    )
    activate.add_argument("model", metavar="MODEL", help=_MODEL)
    activate.add_argument("--force", action="store_true", help="skip the trial")
    action(
        "rollback", "undo the last activation", lambda given: _store(given).roll_back(), _activation
    )
    remove = action(
        "remove", "remove a model", lambda given: _store(given).remove(given.model), _listing
    )
    remove.add_argument("model", metavar="MODEL", help=_MODEL)


def run(arguments: argparse.Namespace) -> int:
    reply = arguments.act(arguments)
    print(json.dumps(reply, indent=2) if arguments.json else arguments.report(reply))
    return 0


class DaemonStore:
    """The model store of a running daemon, over REST."""

    def __init__(self, client: RestClient) -> None:
        self._request = client.request

    def listing(self) -> Reply:
        return self._request("GET", "/v1/models")

    def describe(self, name: str) -> Reply:
        return self._request("GET", _route(name))

    def add(self, checkpoint: Checkpoint) -> Reply:
        return self._request("POST", "/v1/models", checkpoint.to_bytes())

    def remove(self, name: str) -> Reply:
        return self._request("DELETE", _route(name))

    def activate(self, name: str, force: bool) -> Reply:
        choice = {"model": name, "force": force}
        return self._request("POST", "/v1/models/activate?wait=true", choice)

    def roll_back(self) -> Reply:
        return self._request("POST", "/v1/models/rollback?wait=true")


def _route(name: str) -> str:
    return "/v1/models/" + quote(name, safe="", errors="replace")


def _store(arguments: argparse.Namespace) -> "DaemonStore | FolderStore":
    if arguments.state_dir is None:
        return DaemonStore(client_for(arguments))
    from geminet.cli.models.model_folder import FolderStore

    return FolderStore(arguments.state_dir)


def _show(arguments: argparse.Namespace) -> Reply:
    name, path = arguments.model, Path(arguments.model)
    if arguments.rest is None and arguments.state_dir is None:
        if name == SHIPPED:
            return StoredModel(read_checkpoint()).description()
        if path.suffix == ".safetensors" or path.is_file():
            return StoredModel(read_checkpoint(path)).description()
    return _store(arguments).describe(name)


def _add(arguments: argparse.Namespace) -> Reply:
    checkpoint = read_checkpoint(arguments.file)
    with naming_file(arguments.file):
        check_servable(checkpoint)
    return _store(arguments).add(checkpoint)


def _listing(store: Reply) -> str:
    states = {store["previous"]: "previous", store["active"]: "active"}
    rows = [
        (
            model["id"],
            states.get(model["id"], ""),
            model["architecture"],
            f"{model['weights']:,}",
            model["added_at"] or SHIPPED,
        )
        for model in store["models"]
    ]
    return table([("Model", "State", "Architecture", "Weights", "Added"), *rows], "<<<><")


def _card(model: Reply) -> str:
    facts = {"model": model["id"]}
    if "active" in model:
        facts |= {"active": "yes" if model["active"] else "no"}
        facts |= {"added": model["added_at"] or SHIPPED}
    facts |= {"weights": f"{model['weights']:,}", **model["card"]}
    rows = [(key.replace("_", " ").capitalize(), _text(value)) for key, value in facts.items()]
    return table(rows, "<<")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(each)}" for key, each in value.items())
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _activation(done: Reply) -> str:
    lines = [f"{Trial(**done['trial']).verdict()}."] if done["trial"] else []
    how = f"in place of {done['replaced']}" if done["replaced"] else "as it was"
    lines.append(f"{done['active']} is active, {how}.")
    if plan := done["plan"]:
        lines.append(f"Plan {plan['plan_number']} has an MLU of {plan['mlu']:.5g}.")
    return "\n".join(map(printable, lines))
