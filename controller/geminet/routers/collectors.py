"""Traffic from collectors that operators already run: a Prometheus query, or pmacct's files."""

import asyncio
import logging
import math
import time
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import NamedTuple, Protocol
from urllib.parse import urlencode, urlsplit

import numpy as np

from geminet.daemon.interfaces import Known, Observer
from geminet.daemon.settings import Settings
from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import JSON_START, file_contents, naming_file, secret_in
from geminet.formats.findings import Findings
from geminet.formats.syntax.json_text import parse_json, parse_json_or_lines
from geminet.formats.syntax.text import decode_text
from geminet.formats.traffic.class_names import RowClasses, class_title, row_classes
from geminet.formats.traffic.exports.pmacct import last_purge
from geminet.formats.traffic.exports.prometheus import streams_of
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.volumes import parse_measure
from geminet.logs import log_event
from geminet.network.arrays import Flags, Floats
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.faults import Observed
from geminet.network.units import LARGEST_RATE, format_rate
from geminet.traffic.doubts import Doubt, DoubtKind, demand_doubts

_LARGEST_SAMPLE_BYTES = 2**26
_QUERY_SECONDS = 30.0
_LOOK_SECONDS = 0.5  # between looks at pmacct's files, and for a topology
_STALE_INTERVALS, _LEAST_STALE_SECONDS = 3, 5.0
_NOTABLE_SHARE = 0.05  # of the traffic

Classes = tuple[TrafficClass, ...]  # those that are defined


class Sample(NamedTuple):
    """One interval's rates in bit/s, by the collector's names for their source and target."""

    rates: list[tuple[str, str, float, str]]  # The last is the value of `class_label`.
    warnings: list[str]
    # Whether a source that it names has no other traffic. If not, a missing pair is unknown.
    has_whole_rows: bool
    class_label: str | None = None


class Reader(Protocol):
    """One kind of collector."""

    name: str
    pause_seconds: float

    def read(self, classes: Classes) -> Sample | None:
        """The newest sample, or None if it has been read. It blocks, and raises an InputError."""


class PrometheusQuery:
    """An instant query that gives one series for each pair."""

    name = "Prometheus"

    def __init__(self, url: str, query: str, settings: Settings) -> None:
        self.pause_seconds = settings.collect_interval
        self._url, self._query, self._settings = urlsplit(url), query, settings
        self._headers()  # A token that cannot be read stops the start.

    def read(self, classes: Classes) -> Sample:
        settings, findings = self._settings, Findings()
        labels = settings.prometheus_source, settings.prometheus_target
        bits = parse_measure(settings.prometheus_unit).bits
        rates: dict[tuple[str, str, str], float] = {}
        streams = streams_of(self._ask(), DemandOptions(findings=findings))
        if streams and not any(stream.labels.keys() >= {*labels} for stream in streams):
            present = first_few(list(map(quoted, streams[0].labels)), 10) or "none"
            raise InputError(
                f"no series has the labels {' and '.join(map(quoted, labels))}, among {present}"
            )
        others = dict.fromkeys(key for one in streams for key in one.labels if key not in labels)
        class_label = class_title(list(others), DemandOptions(classes=classes)) if classes else None
        for stream in (one for one in streams if one.cells):
            pair = stream.labels.get(labels[0], ""), stream.labels.get(labels[1], "")
            key = *pair, stream.labels.get(class_label or "", "")
            if key in rates and all(pair):  # They may count the same traffic twice.
                raise InputError(f"two series are for one pair; use sum by ({', '.join(labels)})")
            try:
                rates[key] = float(stream.cells[-1]) * bits
            except ValueError:
                raise InputError(f"{quoted(stream.cells[-1])} is no number", stream.place) from None
        listed = [(source, target, rate, mark) for (source, target, mark), rate in rates.items()]
        return Sample(listed, findings.warnings, False, class_label)

    def _headers(self) -> dict[str, str]:
        if (path := self._settings.prometheus_token) is None:
            return {}
        token = secret_in(path, "prometheus_token").decode("latin-1")
        if not (token.isascii() and token.isprintable()):
            raise InputError("its file must hold one line of ASCII", "prometheus_token")
        return {"Authorization": f"Bearer {token}"}

    def _ask(self) -> object:
        url, kind = self._url, HTTPSConnection if self._url.scheme == "https" else HTTPConnection
        connection = kind(url.netloc, timeout=_QUERY_SECONDS)
        try:
            route = f"{url.path}/api/v1/query?{urlencode({'query': self._query})}"
            connection.request("GET", route, headers=self._headers())
            reply = connection.getresponse()
            body = reply.read(_LARGEST_SAMPLE_BYTES + 1)
        except (OSError, HTTPException) as error:
            why = getattr(error, "strerror", None) or quoted(str(error))
            raise InputError(f"{url.netloc} does not answer: {why}") from None
        finally:
            connection.close()
        if len(body) > _LARGEST_SAMPLE_BYTES:
            raise InputError(f"its reply is over the limit of {_LARGEST_SAMPLE_BYTES >> 20} MiB")
        if reply.status != 200 and b'"errorType"' not in body:
            raise InputError(f"{url.netloc} answers with status {reply.status}")
        with naming_file("its reply"):
            return parse_json(body)


class PmacctFiles:
    """The print plugin's file, or the newest in a folder, each time that it has been written."""

    name = "pmacct"
    pause_seconds = _LOOK_SECONDS

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path, self._interval = path, settings.collect_interval
        self._seen = self._taken = Path(), 0, 0  # a file, when it was written, and its size

    def read(self, classes: Classes) -> Sample | None:
        try:
            files = self._path.iterdir() if self._path.is_dir() else [self._path]
            states = ((one, one.stat()) for one in files if one == self._path or _is_output(one))
            file, state = max(states, key=lambda one: one[1].st_mtime_ns, default=(None, None))
            if file is None or state is None:
                raise InputError("holds no file", str(self._path))
            if time.time() - state.st_mtime > max(
                _STALE_INTERVALS * self._interval, _LEAST_STALE_SECONDS
            ):
                raise InputError(
                    f"has not been written for {_STALE_INTERVALS} intervals", str(file)
                )
            # One that has changed since the last look may be half written.
            before, self._seen = self._seen, (file, state.st_mtime_ns, state.st_size)
            if self._seen != before or self._seen == self._taken:
                return None
            self._taken = self._seen
            with naming_file(file):
                return self._sample(
                    decode_text(file_contents(file, _LARGEST_SAMPLE_BYTES)), classes
                )
        except OSError as error:
            raise InputError(error.strerror or str(error), str(self._path)) from None

    def _sample(self, text: str, classes: Classes) -> Sample:
        document = parse_json_or_lines(text) if JSON_START.match(text) else None
        records = last_purge(text, document, DemandOptions(findings=Findings()))
        rates = [(a, b, 8 * count / self._interval, tos) for a, b, count, tos in records]
        may_be_cut = document is None and not text.endswith("\n")
        warnings = ["its last line has no end, so may be cut short"] * may_be_cut
        return Sample(rates, warnings, True, "tos" if any(one.dscp for one in classes) else None)


def _is_output(path: Path) -> bool:
    return not path.name.startswith(".") and path.is_file()


class Collector:
    """Turns samples into measurements. Traffic that a sample does not cover keeps its last rate."""

    sees_ports = False

    def __init__(self, reader: Reader, settings: Settings) -> None:
        self._reader, self._aliases = reader, dict(settings.alias or ())
        self._memory_seconds = settings.stale_after or math.inf
        self._observer: Observer | None = None
        self._node_ids: tuple[str, ...] = ()
        self._covered_at: Floats = np.zeros((0, 0))  # [source, target]

    def observe(self, observer: Observer, earlier: Observed) -> None:
        self._observer = observer

    async def run(self) -> None:
        while True:
            if self._observer is None or (known := self._observer.known()) is None:
                await asyncio.sleep(_LOOK_SECONDS)
                continue
            started = time.monotonic()
            await self._collect(self._observer, known)
            await asyncio.sleep(started + self._reader.pause_seconds - time.monotonic())

    async def _collect(self, observer: Observer, known: Known) -> None:
        name, failure = self._reader.name, None
        try:
            if (sample := await asyncio.to_thread(self._reader.read, known.classes)) is None:
                return
            measured, doubts = await asyncio.to_thread(self._measurement, sample, known)
            await observer.add_collected_traffic(measured, doubts, name)
        except InputError as error:
            failure = str(error)
        except Exception as error:
            log_event("collecting_failed", logging.ERROR, error=error)
            failure = "an internal error, which the log has"
        detail = f"{name} gives no traffic, so the last matrix stays: {failure}"
        observer.doubt(name, [Doubt(DoubtKind.COLLECTOR_FAILING, detail)] if failure else [])

    def _measurement(self, sample: Sample, known: Known) -> tuple[Demands, list[Doubt]]:
        topology, now, gaps = known.topology, time.monotonic(), list(sample.warnings)
        classes = _classes_of(sample, known.classes, gaps)
        matrices, covered, strangers = self._matrices(
            sample, classes, NodeNumbers(topology), len(topology.nodes)
        )
        matrix = matrices.sum(axis=0)
        names = first_few(
            [quoted(name) for name in sorted(strangers, key=strangers.__getitem__)[::-1]]
        )
        unknown = f"no node is known as {names}; check --alias"
        if set(strangers) == {""}:
            unknown = "it names no source, or no target"
        if not matrix.any():
            raise InputError(unknown if strangers else "its data is empty")
        if (lost := sum(strangers.values())) > _NOTABLE_SHARE * (matrix.sum() + lost):
            gaps.append(f"{format_rate(lost)} is left out: {unknown}")

        if self._node_ids != topology.node_ids:
            self._node_ids, self._covered_at = topology.node_ids, np.full(matrix.shape, now)
        self._covered_at[covered] = now
        last = (known.last_matrix or Demands.zero(topology)).on(topology)
        is_kept = ~covered & (now - self._covered_at < self._memory_seconds)
        kept = last.matrix * is_kept
        silent = np.flatnonzero(kept.any(axis=1) & ~covered.any(axis=1))
        if len(silent) or kept.sum() > _NOTABLE_SHARE * last.matrix.sum():
            which = first_few([topology.node_ids[node] for node in silent])
            gaps.append(
                f"it lacks pairs{f', among them all from {which}' if which else ''}, "
                f"which keep their last {format_rate(kept.sum())}"
            )
        detail = f"the data of {self._reader.name} is partial: {'; '.join(gaps)}"
        doubts = [Doubt(DoubtKind.DEMANDS_PARTIAL, detail)] if gaps else []
        parts = dict(zip(classes.names, matrices, strict=True))
        for name, own in (last.classes or {DEFAULT_CLASS: last}).items() if kept.any() else ():
            parts[name] = parts.get(name, 0) + own.matrix * is_kept
        measured = Demands.from_classes(
            {name: Demands.from_matrix(topology, own) for name, own in parts.items()}
        )
        if kept.any():  # Screening sees only the mended matrix.
            bare = demand_doubts(Demands.from_matrix(topology, matrix), last, topology, None)
            doubts += [one for one in bare if one.kind is DoubtKind.DEMANDS_SHRANK]
        return measured, doubts

    def _matrices(
        self, sample: Sample, classes: RowClasses, numbers: NodeNumbers, size: int
    ) -> tuple[Floats, Flags, dict[str, float]]:
        """Each class's rates, the pairs they cover, and the traffic of names that no node has."""
        matrices, covered = np.zeros((len(classes.names), size, size)), np.zeros((size, size), bool)
        strangers: dict[str, float] = {}
        for (first, second, rate, _), kind in zip(sample.rates, classes.numbers, strict=True):
            names = [self._aliases.get(end, end) for end in (first, second)]
            if not 0 <= rate <= LARGEST_RATE:
                continue
            if unknown := [name for name in names if not numbers.knows(name)]:
                strangers[unknown[0]] = strangers.get(unknown[0], 0) + rate
                continue
            source, target = numbers[names[0]], numbers[names[1]]
            matrices[kind, source, target] += rate * (source != target)
            covered[source, slice(None) if sample.has_whole_rows else target] = True
        return matrices, covered, strangers


def _classes_of(sample: Sample, defined: Classes, gaps: list[str]) -> RowClasses:
    """The class of each of its rates. Unknown classes and unreadable marks are noted in `gaps`."""
    cells = {mark: code for code, mark in enumerate(dict.fromkeys(one[3] for one in sample.rates))}
    codes = np.array([cells[one[3]] for one in sample.rates], int)
    options = DemandOptions(classes=defined, findings=(findings := Findings()))
    found = sample.class_label and row_classes(sample.class_label, list(cells), codes, options)
    gaps += findings.warnings[:1]
    return found or RowClasses((DEFAULT_CLASS,), np.zeros(len(codes), int))


def collector_for(settings: Settings) -> Collector | None:
    if settings.prometheus and settings.prometheus_query:
        query = PrometheusQuery(settings.prometheus, settings.prometheus_query, settings)
        return Collector(query, settings)
    return Collector(PmacctFiles(settings.pmacct, settings), settings) if settings.pmacct else None
