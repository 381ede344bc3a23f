"""Tables that are not delimited text, turned into it: workbooks, Parquet files and JSON records.

So one reader serves them all. A workbook's row n becomes line n. No cell is evaluated.
"""

import csv
import importlib
import io
import json
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, time
from decimal import Decimal
from functools import lru_cache
from itertools import repeat
from typing import Any, TypeGuard

from geminet.errors import InputError

ZIP_MAGIC, _PARQUET_MAGIC = b"PK\x03\x04", b"PAR1"
SHEET_MAGICS = ZIP_MAGIC, _PARQUET_MAGIC
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# It stands in a cell, so that only a reader that needs the cell refuses it.
_NO_RESULT = "a formula with no saved result"
_TWO_READINGS = re.compile(r"\s*[1-9]\d{0,2}\.\d{3}(?![\d.,])")
# A number format's first section, less its quotes. Each comma after the digits divides by 1,000.
_SHOWN_UNIT = re.compile(
    r"[#0?.,]*[#0?](,*) *((?:[kKMGTP]? ?(?i:bps|b/s|bits?/s|bytes?/s))|[kKMGTP]) *(?:;|$)"
)
_MOST_ROWS_AT_ONCE = 2**16
_MOST_COLUMNS = 5_000
_MOST_WORKBOOK_ROWS = 2**21


def sheets_in(data: bytes, limit: int) -> dict[str, str] | None:
    """The tables of a workbook by sheet, or that of a Parquet file under "". None for other data.

    Neither the file's parts nor the text may unpack to more than `limit` bytes.
    """
    if data.startswith(_OLD_EXCEL_MAGIC):
        raise InputError("is an .xls or an encrypted workbook; save it as a plain .xlsx")
    is_workbook = data.startswith(ZIP_MAGIC)
    if not is_workbook and not (data.startswith(_PARQUET_MAGIC) and b"\0" in data[: 2**16]):
        return None
    try:
        return _workbook(data, _Budget(limit)) if is_workbook else _parquet(data, _Budget(limit))
    except InputError:
        raise
    except Exception:  # A damaged file makes these libraries raise many kinds.
        kind = "a workbook or a zip archive" if is_workbook else "a Parquet file"
        raise InputError(f"is {kind} that is damaged or cut short") from None


def is_records(document: object) -> TypeGuard[list[dict[str, Any]]]:
    """Whether parsed JSON is a list of objects, as JSON Lines are."""
    return isinstance(document, list) and bool(document) and all(map(_is_object, document))


def table_of_records(records: list[dict[str, Any]]) -> str:
    """Records as CSV with a column for each key. Record n, from 1, is on line n + 1."""
    keys = dict.fromkeys(key for record in records for key in record)
    if len(keys) > _MOST_COLUMNS or len(keys) * len(records) > 50 * sum(map(len, records)) + 10**6:
        raise InputError("has records with too many different keys to be one table")
    return _csv([list(keys), *([record.get(key) for key in keys] for record in records)])


def _is_object(value: object) -> bool:
    return isinstance(value, dict)


class _Budget:
    """Counts what a file unpacks to."""

    def __init__(self, limit: int) -> None:
        self.limit, self._spent = limit, 0

    def check(self, size: int) -> None:
        if size > self.limit:
            raise InputError(f"unpacks to more than the limit of {self.limit // 2**20:,} MiB")

    def spend(self, size: int) -> None:
        self._spent += size
        self.check(self._spent)


def _library(name: str, what: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"is {what}; to read it, install Geminet with its {extra} extra") from None


def _workbook(data: bytes, budget: _Budget) -> dict[str, str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "is a zip archive (such as .npz or .ods), which is not read; "
                "unpack it, or save it as .xlsx"
            )
        # zipfile stops at a member's stated size, so that cannot be understated.
        budget.check(sum(member.file_size for member in archive.infolist()))
        parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in parts)
        # Libraries that write formulas store 0 as their result, and ask for a recalculation.
        is_stale = bool(_RECALCULATE.search(archive.read("xl/workbook.xml")))
    openpyxl = _library("openpyxl", "an Excel workbook", "xlsx")

    def opened(*, results: bool) -> Any:
        file = io.BytesIO(data)
        return openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and charts.
        book, formulas = opened(results=True), opened(results=False) if has_formulas else None
        sheets = {
            sheet.title: _sheet(_rows(sheet, formulas and formulas[sheet.title], is_stale, budget))
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
    if not (filled := {name: text for name, text in sheets.items() if text.strip(',;"\n')}):
        raise InputError("is empty")
    return filled


def _rows(sheet: Any, formulas: Any, is_stale: bool, budget: _Budget) -> Iterator[list[object]]:
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # Files misstate them, and every row would be padded to fit.
    written = formulas.iter_rows() if formulas else repeat(())
    for line, (cells, sources) in enumerate(zip(sheet.iter_rows(), written, strict=False)):
        if line > _MOST_WORKBOOK_ROWS:
            raise InputError(f"has more than the limit of {_MOST_WORKBOOK_ROWS:,} rows")
        values = [_with_shown_unit(cell) for cell in cells]
        for at in (at for at, source in enumerate(sources) if source.data_type == "f"):
            result = cells[at].value
            if cells[at].data_type == "n" and (result is None or (is_stale and not result)):
                values[at] = _NO_RESULT
        # An empty cell costs as much time as one of several bytes does.
        budget.spend(8 * len(values) + sum(len(one) for one in values if isinstance(one, str)))
        yield values


def _with_shown_unit(cell: Any) -> object:
    """A cell's value, with the unit that a number format such as `0 "Gbps"` shows after it."""
    if type(cell.value) not in (int, float) or not (shown := _shown_unit(cell.number_format)):
        return cell.value
    return f"{_without_point(cell.value / 1000.0 ** len(shown[1]))} {shown[2]}"


@lru_cache(maxsize=256)
def _shown_unit(number_format: str) -> re.Match[str] | None:
    return _SHOWN_UNIT.match(re.sub(r'\[[^]]*\]|[_*].|["\\]', "", number_format[:255]))


def _sheet(rows: Iterable[list[object]]) -> str:
    """A sheet as CSV. Text such as "1.250" may have grouped digits, though a number never has.

    Semicolons make readers doubt such text, and numbers then lose the point that would settle it.
    """
    listed = list(rows)
    if not any(isinstance(one, str) and _TWO_READINGS.match(one) for row in listed for one in row):
        return _csv(listed)
    return _csv((map(_without_point, row) for row in listed), ";")


def _without_point(value: object) -> object:
    if not isinstance(value, float) or not math.isfinite(value):
        return value
    whole, _, fraction = f"{Decimal(repr(value)):f}".removesuffix(".0").partition(".")
    return f"{int(whole + fraction)}e-{len(fraction)}" if fraction else whole


def _parquet(data: bytes, budget: _Budget) -> dict[str, str]:
    parquet = _library("pyarrow.parquet", "a Parquet file", "parquet")
    arrow, arrow_csv = map(importlib.import_module, ("pyarrow", "pyarrow.csv"))
    file = parquet.ParquetFile(io.BytesIO(data))
    groups = [file.metadata.row_group(at) for at in range(file.metadata.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    budget.check(sum(chunk.total_uncompressed_size for chunk in chunks))
    budget.check(2 * sum(chunk.num_values for chunk in chunks))
    # Every row may repeat the longest text of its dictionary.
    texts = (one for one in chunks if one.physical_type.endswith("BYTE_ARRAY"))
    longest = max((chunk.total_uncompressed_size for chunk in texts), default=1)
    size = min(_MOST_ROWS_AT_ONCE, max(1, budget.limit // 4 // max(1, longest)))
    flat = [one.name for one in file.schema_arrow if not arrow.types.is_nested(one.type)]
    # pandas stores an index without a name as a column.
    names = [name for name in flat if not name.startswith("__index_level_")]
    pieces = [_csv([names])]
    for batch in file.iter_batches(size, columns=names):
        budget.check(batch.nbytes)
        arrow_csv.write_csv(
            batch, out := io.BytesIO(), arrow_csv.WriteOptions(include_header=False)
        )
        budget.spend(out.tell())
        pieces.append(out.getvalue().decode(errors="replace"))
    return {"": "".join(pieces)}


def _csv(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, list) and not any(isinstance(one, list | dict) for one in value):
        return ",".join(map(_cell, value))
    if isinstance(value, list | dict):
        return json.dumps(value)[:1_000]
    return "" if value is None else " ".join(str(value).replace("\0", " ").split())
