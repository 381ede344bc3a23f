"""JSON Lines and JSON lists of records, read by the rules of a CSV list."""

import re
from dataclasses import replace
from typing import Any

from geminet.errors import InputError, first_few, quoted
from geminet.formats.syntax.sheets import table_of_records
from geminet.formats.traffic import csv_list
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.topology import Topology

Records = list[dict[str, Any]]

_LINE = re.compile(r"line (\d+)(?:, (.*))?")


def lists_demands(records: Records, options: DemandOptions) -> bool:
    """Whether the first record has keys for a source, a target and a rate."""
    return bool(csv_list.find_list(table_of_records(records[:1]), options.named))


def lists_links(records: Records, options: DemandOptions) -> bool:
    return csv_list.lists_links(table_of_records(records[:1]), options.named)


def series_from_records(
    topology: Topology, records: Records, options: DemandOptions, key: str = ""
) -> Series:
    """Read records. `key` is that of their list, if an object holds it."""
    text = table_of_records(records)
    if (table := csv_list.find_list(text, options.named)) is None or table.line != 1:
        keys = first_few([quoted(name) for name in records[0]], 30) or "none"
        raise InputError(
            f"lacks a key for the source, the target or the rate, among {keys}; name them with "
            "--column source=KEY, --column target=KEY and --column rate=KEY",
            place_of(0, key),
        )
    # A number of JSON has a decimal point, whatever the text beside it has.
    if any(isinstance(value, float) for record in records for value in record.values()):
        options = replace(options, decimal="point")
    try:
        series = csv_list.series_from_list(topology, text, options)
    except InputError as error:
        if not (found := _LINE.fullmatch(error.field)):
            raise
        place = place_of(max(int(found[1]) - 2, 0), key)
        field = f"{place}{'.' if key else ', '}{found[2]}" if found[2] else place
        raise InputError(error.reason, field) from None
    if 1 < len(series) == len(records) and ((series[0].matrix > 0) != (series[1].matrix > 0)).any():
        options.warn(
            "each record has its own time, and so is a matrix of one pair; "
            "--column ignore=KEY for the time makes them one matrix"
        )
    return series


def place_of(index: int, key: str = "") -> str:
    return f"{key[:60]}[{index}]" if key else f"record {index + 1}"
