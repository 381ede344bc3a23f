"""A replay's results: its summary, tables and warnings, and its MLU over time as an SVG image."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from geminet.cli.terminal import counted, printable, table
from geminet.compiled import even_ranges
from geminet.learning.replay import Outcome
from geminet.solver.solution import StopReason

# The fields of an outcome that are compared, and their names for people.
CURVES = {"mlu": "Geminet", "ecmp_mlu": "ECMP", "lower_bound": "Lower bound"}

_RATIOS = {"mlu_over_bound": "Geminet / bound", "ecmp_over_bound": "ECMP / bound"}
_PERCENTILES = {"median": 50, "p95": 95, "p99": 99, "max": 100}
_MOST_ROWS = 24
_SAME = 1e-6  # MLUs that differ by a smaller share are equal
_WIDTH, _HEIGHT = 960, 440
_LEFT, _RIGHT, _TOP, _BOTTOM = 80, 930, 72, 384
# In the order of drawing. The colours stay distinct with any common colour blindness.
_STROKES = {
    "ecmp_mlu": 'stroke="#e69f00" stroke-width="1.3"',
    "mlu": 'stroke="#0072b2" stroke-width="2"',
    "lower_bound": 'stroke="#000" stroke-width="0.8" stroke-dasharray="3 2"',
}
_LONGEST_TITLE = 110
_MOST_DOTS = 40  # Fewer intervals than this are marked one by one.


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
        "classes": [
            {
                "name": intervals[0].name,
                "mlu": _statistics([one.mlu for one in intervals]),
                "lower_bound": _statistics([one.lower_bound for one in intervals]),
            }
            for intervals in zip(*(one.classes for one in outcomes), strict=True)
        ],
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
    for place, one in enumerate(summary["classes"][:-1]):  # The last has the figures of the whole.
        label = f"Class {one['name']}" + ", with those above" * bool(place)
        statistics.append([label, *map(_number, one["mlu"].values())])
    return "\n\n".join(
        [
            _interval_table(outcomes, len(outcomes) if every_row else _MOST_ROWS),
            table([["MLU", "mean", *_PERCENTILES], *statistics], "<>>>>>"),
            table(facts, "<<"),
        ]
    )


def _interval_table(outcomes: Sequence[Outcome], most_rows: int) -> str:
    """A table of MLU by interval. A row that stands for several has each curve's peak."""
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


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float  # pixels
    end: float

    def __call__(self, value: float) -> str:
        share = (value - self.low) / (self.high - self.low)
        return f"{self.start + share * (self.end - self.start):.1f}"

    def ticks(self, least_step: float = 0) -> list[float]:
        """Up to eight multiples of a round step."""
        rough = max((self.high - self.low) / 7, least_step)
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        return [step * n for n in range(math.ceil(self.low / step), int(self.high / step) + 1)]


def replay_plot(outcomes: Sequence[Outcome], title: str) -> str:
    first, last = outcomes[0].interval, outcomes[-1].interval
    margin = 0.5 if first == last else 0
    peak = max(getattr(one, name) for one in outcomes for name in CURVES)
    x = _Axis(first - margin, last + margin, _LEFT, _RIGHT)
    y = _Axis(0, 1.05 * peak if peak > 1e-300 else 1, _BOTTOM, _TOP)
    title = printable(title)
    shown = title if len(title) <= _LONGEST_TITLE else f"…{title[-_LONGEST_TITLE:]}"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" role="img" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}" font-family="sans-serif" font-size="13" fill="#222">',
        f"<title>{escape(title)}</title>",
        '<rect width="100%" height="100%" fill="#fff"/>',
        f'<text x="{_LEFT}" y="26" font-size="15">{escape(shown)}</text>',
        *_axes(x, y),
        *_curves(outcomes, x, y),
        *_legend(),
        "</svg>\n",
    ]
    return "\n".join(parts)


def _axes(x: _Axis, y: _Axis) -> Iterator[str]:
    for tick in y.ticks():
        yield f'<path d="M{_LEFT} {y(tick)}H{_RIGHT}" stroke="{"#e4e4e4" if tick else "#666"}"/>'
        yield f'<text x="{_LEFT - 8}" y="{y(tick)}" dy="4" text-anchor="end">{tick:g}</text>'
    if y.high > 1:
        yield f'<path d="M{_LEFT} {y(1)}H{_RIGHT}" stroke="#999"><title>A full link</title></path>'
    for tick in x.ticks(least_step=1):
        yield f'<path d="M{x(tick)} {_BOTTOM}v5" stroke="#666"/>'
        yield f'<text x="{x(tick)}" y="{_BOTTOM + 20}" text-anchor="middle">{tick:.0f}</text>'
    middle = (_LEFT + _RIGHT) / 2
    yield f'<text x="{middle}" y="{_HEIGHT - 12}" text-anchor="middle">Interval</text>'
    yield (
        f'<text transform="translate(20 {(_TOP + _BOTTOM) / 2}) rotate(-90)" text-anchor="middle">'
        "Maximum link utilisation</text>"
    )


def _curves(outcomes: Sequence[Outcome], x: _Axis, y: _Axis) -> Iterator[str]:
    for name, stroke in _STROKES.items():
        points = [(x(one.interval), y(getattr(one, name))) for one in outcomes]
        yield f'<g id="{name}" fill="none" stroke-linejoin="round" {stroke}>'
        yield f'<polyline points="{" ".join(map(",".join, points))}"/>'
        if len(points) < _MOST_DOTS:
            yield from (f'<circle cx="{across}" cy="{up}" r="2.5"/>' for across, up in points)
        yield "</g>"


def _legend() -> Iterator[str]:
    for place, (name, label) in enumerate(CURVES.items()):
        left = _LEFT + 125 * place
        yield f'<path d="M{left} 50h28" {_STROKES[name]}/>'
        yield f'<text x="{left + 35}" y="54">{label}</text>'
