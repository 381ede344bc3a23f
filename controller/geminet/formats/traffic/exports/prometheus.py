"""Replies of Prometheus to range and instant queries, also as promtool prints them."""

from typing import Any

from geminet.errors import InputError, quoted
from geminet.formats.traffic.exports.metric_names import measure_of
from geminet.formats.traffic.exports.streams import Stream, one_metric, series_from_streams
from geminet.formats.traffic.options import DemandFormat, DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.topology import Topology


def _recognises(text: str, document: object) -> bool:
    if isinstance(document, list):
        first = document[0] if document else None
        return isinstance(first, dict) and isinstance(first.get("metric"), dict)
    if not isinstance(document, dict) or "demands" in document or "matrix" in document:
        return False
    data = document.get("data", document)
    return "errorType" in document or (isinstance(data, dict) and "resultType" in data)


def streams_of(document: object, options: DemandOptions) -> list[Stream]:
    path, results = _results(document, options)
    return [_stream(result, f"{path}[{at}]") for at, result in enumerate(results)]


def _read(topology: Topology, text: str, document: object, options: DemandOptions) -> Series:
    streams = one_metric(streams_of(document, options), options)
    # Functions and arithmetic drop the name, so one that is left describes the values.
    measure = measure_of(streams[0].name, options, is_raw=True)
    return series_from_streams(topology, streams, options, measure)


def _results(document: object, options: DemandOptions) -> tuple[str, list[Any]]:
    """The list of series, and its place in the reply."""
    if isinstance(document, list):
        return "", document
    reply = document if isinstance(document, dict) else {}
    if reply.get("status") == "error":
        raise InputError(f"is Prometheus's report of an error: {str(reply.get('error'))[:300]!r}")
    data, path = (reply["data"], "data.") if "data" in reply else (reply, "")
    if not isinstance(data, dict) or not isinstance(data.get("result"), list):
        raise InputError('is not the reply to a Prometheus query, which has a list "result"')
    if (kind := data.get("resultType")) not in ("matrix", "vector"):
        raise InputError(
            f"is {quoted(kind)}, which names no nodes; query a series for each pair",
            f"{path}resultType",
        )
    for warning in reply["warnings"] if isinstance(reply.get("warnings"), list) else ():
        options.warn(f"Prometheus warned: {str(warning)[:200]!r}")
    if reply.get("isPartial"):
        options.warn("the reply says that it is partial")
    return f"{path}result", data["result"]


def _stream(result: object, place: str) -> Stream:
    if not isinstance(result, dict) or not isinstance(result.get("metric"), dict):
        raise InputError('must be an object with the labels under "metric"', place)
    samples = [result["value"]] if "value" in result else result.get("values")
    if not isinstance(samples, list) or not all(map(_is_sample, samples)):
        raise InputError('must have "values" or a "value", each a Unix time and a number', place)
    labels = {label: str(value) for label, value in result["metric"].items() if value is not None}
    times, cells = ([str(sample[at]) for sample in samples] for at in (0, 1))
    return Stream(labels.pop("__name__", ""), labels, place, times, cells)


def _is_sample(sample: object) -> bool:
    return isinstance(sample, list) and len(sample) == 2 and type(sample[0]) in (int, float)


PROMETHEUS = DemandFormat("prometheus", _recognises, _read)
