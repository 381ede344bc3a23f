"""Small networks, and plans in one plain form whichever way they were fetched."""

import io
from itertools import pairwise

import numpy as np


def square():
    """a - b - d and a - c - d, 10 Gbit/s each, with ports."""
    ends = [("a", "b", 1, 1), ("b", "d", 2, 1), ("a", "c", 2, 1), ("c", "d", 2, 2)]
    keys = ("source", "target", "source_port", "target_port")
    return {
        "nodes": [{"id": name} for name in "abcd"],
        "edges": [{**dict(zip(keys, end, strict=True)), "capacity": "10Gbps"} for end in ends],
    }


SQUARE_DEMANDS = {"demands": [{"source": "a", "target": "d", "rate": "8Gbps"}]}
SQUARE_MLU = 0.4


def down(source, target, **more):
    """The body of a request that reports a link as down."""
    return {"links": [{"source": source, "target": target, "up": False, **more}]}


def write(http, method, route, body):
    """Send a write, and return the summary of the plan that answers it."""
    reply = http.request(method, f"/v1/{route}", params={"wait": "true"}, json=body)
    assert reply.status_code == 200, reply.text
    assert reply.json()["plan"]["revision"] >= reply.json()["revision"]
    return reply.json()["plan"]


def load_square(http):
    write(http, "PUT", "topology", square())
    return write(http, "PUT", "demands", SQUARE_DEMANDS)


def npy_bytes(matrix):
    buffer = io.BytesIO()
    np.save(buffer, matrix)
    return buffer.getvalue()


def exported_splits(content):
    """{(source, target): [(nodes, ratio), ...]} from the bytes of an export."""
    arrays, splits = np.load(io.BytesIO(content)), {}
    names = arrays["nodes"][arrays["path_nodes"]].tolist()
    spans = pairwise(arrays["path_offsets"].tolist())
    for (first, end), ratio in zip(spans, arrays["path_ratio"].tolist(), strict=True):
        nodes = tuple(names[first:end])
        splits.setdefault((nodes[0], nodes[-1]), []).append((nodes, ratio))
    return splits


def listed_splits(pages):
    """As `exported_splits`, from REST pages."""
    return {
        (split["source"], split["target"]): [
            (tuple(path["nodes"]), path["ratio"]) for path in split["paths"]
        ]
        for page in pages
        for split in page["splits"]
    }
