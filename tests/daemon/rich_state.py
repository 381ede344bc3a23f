"""One of everything that the daemon stores, and a way to see it all."""

from harness.examples import SQUARE_DEMANDS, exported_splits, square, write
from tests.daemon.checkpoints import id_of, twin


def fill(http):
    write(http, "PUT", "topology", square())
    for gigabits in (1, 2):
        entry = {"source": "d", "target": "a", "rate": gigabits * 1e9}
        write(http, "POST", "measurements", {"demands": [entry]})
    write(http, "PUT", "pairs", {"pairs": [{"source": "b", "target": "c", "tunnels": [[*"bac"]]}]})
    write(http, "POST", "drains", {"node": "b", "start": "2999-01-01T00:00Z", "reason": "Umzüge"})
    write(http, "PATCH", "links", {"links": [{"source": "a", "target": "b", "capacity": 3e10}]})
    own = twin("own")
    http.post("/v1/models", content=own.to_bytes()).raise_for_status()
    http.post("/v1/models/activate", json={"model": id_of(own), "force": True}).raise_for_status()
    write(http, "PUT", "demands", SQUARE_DEMANDS)
    write(http, "PUT", "mode", {"mode": "frozen"})


def everything(http):
    """But for the history, and what belongs to one process."""
    routes = "topology", "demands", "pairs", "drains", "models"
    seen = {route: http.get(f"/v1/{route}").json() for route in routes}
    plan = http.get("/v1/plan").json()
    seen["plan"] = {key: plan[key] for key in ("revision", "mode", "mlu", "lower_bound", "model")}
    return seen | {"splits": exported_splits(http.get("/v1/plan/export").content)}


def kinds_of_events(http):
    return [event["kind"] for event in reversed(http.get("/v1/history").json()["events"])]
