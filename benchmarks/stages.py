"""The time that a daemon spends in each stage, read from its own histogram."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.report import table
from geminet.stages import STAGES

Seconds = Counter[str]  # by stage


def _totals(http: httpx.Client) -> Seconds:
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    wanted = (one for one in samples if one.name == "geminet_stage_duration_seconds_sum")
    return Counter({one.labels["stage"]: one.value for one in wanted})


@contextmanager
def noting_stages(http: httpx.Client, runs: list[Seconds]) -> Iterator[None]:
    """Add to `runs` what the stages took during the block."""
    before = _totals(http)
    yield
    runs.append(_totals(http) - before)


def stage_table(runs: Mapping[str, Sequence[Seconds]]) -> str:
    """Each stage's median in milliseconds, with the largest of a row in bold."""
    medians = {
        event: [np.median([run[stage] for run in own]) * 1e3 for stage in STAGES]
        for event, own in runs.items()
    }
    shown = np.flatnonzero(np.max(list(medians.values()), axis=0))
    rows = [
        [event, *(f"**{ms[at]:,.0f}**" if ms[at] == max(ms) else f"{ms[at]:,.0f}" for at in shown)]
        for event, ms in medians.items()
    ]
    return table(["Median ms in each stage", *(STAGES[at] for at in shown)], rows)
