"""A replay in figures: its summary, its tables and its warnings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geminet.cli.terminal import counted, table
from geminet.compiled import even_ranges
from geminet.learning.replay import Outcome
from geminet.solver.solution import StopReason

# The fields of an outcome that are compared, and their names for people.
CURVES = {"mlu": "Geminet", "ecmp_mlu": "ECMP", "lower_bound": "Lower bound"}

_RATIOS = {"mlu_over_bound": "Geminet / bound", "ecmp_over_bound": "ECMP / bound"}
_PERCENTILES = {"median": 50, "p95": 95, "p99": 99, "max": 100}
_MOST_ROWS = 24
_SAME = 1e-6  # MLUs that differ by a smaller share are equal


def replay_summary(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    curves = {name: np.array([getattr(one, name) for one in outcomes]) for name in CURVES}
    mlu, ecmp, bound = curves.values()
    loaded = bound > 0
    for name, values in zip(_RATIOS, (mlu, ecmp), strict=True):
        curves[name] = values[loaded] / bound[loaded]
    return {
        **{name: _statistics(values.tolist()) for name, values in curves.items()},
        "better_than_ecmp": int((mlu < ecmp * (1 - _SAME)).sum()),
        "worse_than_ecmp": int((mlu > ecmp * (1 + _SAME)).sum()),
        "overloaded": int((mlu > 1 + _SAME).sum()),
        "ecmp_overloaded": int((ecmp > 1 + _SAME).sum()),
    }


def _statistics(values: list[float]) -> dict[str, float] | None:
    if not values:
        return None
    percentiles = np.percentile(values, list(_PERCENTILES.values())).tolist()
    return {"mean": float(np.mean(values)), **dict(zip(_PERCENTILES, percentiles, strict=True))}


def replay_report(outcomes: Sequence[Outcome], planned_on: str, model: str, every_row: bool) -> str:
    summary = replay_summary(outcomes)
    better, worse = summary["better_than_ecmp"], summary["worse_than_ecmp"]
    equal = len(outcomes) - better - worse
    facts = [
        ("Intervals", f"{len(outcomes):,} ({_span(outcomes)})"),
        ("Planned on", planned_on),
        ("Against ECMP", f"better in {better:,}, equal in {equal:,}, worse in {worse:,}"),
        ("MLU above 1", f"in {summary['overloaded']:,}; ECMP in {summary['ecmp_overloaded']:,}"),
        ("Time", f"{1000 * np.median([one.seconds for one in outcomes]):,.1f} ms a plan (median)"),
        ("Model", model),
    ]
    statistics = [
        [label, *map(_number, summary[name].values())]
        for name, label in (CURVES | _RATIOS).items()
        if summary[name]
    ]
    return "\n\n".join(
        [
            _interval_table(outcomes, len(outcomes) if every_row else _MOST_ROWS),
            table([["MLU", "mean", *_PERCENTILES], *statistics], "<>>>>>"),
            table(facts, "<<"),
        ]
    )


def _interval_table(outcomes: Sequence[Outcome], most_rows: int) -> str:
    """Where a row stands for several intervals, it has each curve's peak in them."""
    parts = [outcomes[first:end] for first, end in even_ranges(len(outcomes), most_rows)]
    rows = [["Interval" if len(parts) == len(outcomes) else "Peak in intervals", *CURVES.values()]]
    for part in parts:
        peaks = (max(getattr(one, name) for one in part) for name in CURVES)
        rows.append([_span(part), *map(_number, peaks)])
    return table(rows, "<>>>")


def _span(outcomes: Sequence[Outcome]) -> str:
    first, last = outcomes[0].interval, outcomes[-1].interval
    return str(first) if first == last else f"{first} to {last}"


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 0.01 <= value < 1e4 else f"{value:.3e}"


def replay_warnings(outcomes: Sequence[Outcome]) -> list[str]:
    warnings = list(max(outcomes, key=lambda one: one.mlu).warnings)
    traffic = sum(one.traffic for one in outcomes)
    if unroutable := sum(one.unroutable_demand for one in outcomes):
        warnings.append(
            f"{100 * unroutable / traffic:.3g}% of the traffic is between nodes that no live path "
            "connects, and is left out of every MLU"
        )
    if idle := sum(one.traffic == 0 for one in outcomes):
        warnings.append(f"no traffic in {counted(idle, 'interval')}, left out of the ratios")
    early_stops = (StopReason.TIME_LIMIT, StopReason.STALLED)
    if early := sum(one.stop_reason in early_stops for one in outcomes):
        warnings.append(f"the solver stopped short of the gap in {counted(early, 'interval')}")
    return warnings
