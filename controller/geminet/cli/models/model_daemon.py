"""The model store of a running daemon, over REST."""

from typing import Any
from urllib.parse import quote

from geminet.client.rest import RestClient
from geminet.learning.checkpoint import Checkpoint

Reply = dict[str, Any]


class DaemonStore:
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
