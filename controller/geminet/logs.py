"""Structured logs, written by a thread of their own so that a blocked reader stalls nothing."""

import json
import logging
import math
import os
import queue
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("json", "text")
_MOST_WAITING_LINES = 10_000
_STANDARD_ERROR = 2

_logger = logging.getLogger("geminet")


def log_event(
    event: str, level: int = logging.INFO, *, error: BaseException | None = None, **fields: Any
) -> None:
    _logger.log(level, event, exc_info=error, extra={"event": event, **fields})


# Whatever else a record holds came from `extra`.
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class LineFormatter(logging.Formatter):
    """Formats a record as one line. Values are always JSON, so no text can forge a line."""

    def __init__(self, log_format: str) -> None:
        super().__init__()
        self._as_json = log_format == "json"

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            key: _finite(value) for key, value in vars(record).items() if key not in _BUILT_IN
        }
        event = str(fields.pop("event", "message"))
        if (message := record.getMessage()) != event:
            fields |= {"logger": record.name, "message": message}
        if record.exc_info and record.exc_info[1] is not None:
            fields["traceback"] = "".join(traceback.format_exception(record.exc_info[1]))
        level = record.levelname.lower()
        if self._as_json:
            return _json({"time": moment, "level": level, "event": event, **fields})
        values = (f"{key}={_json(value)}" for key, value in fields.items())
        return " ".join([moment, f"{level:7}", event, *values])


def _json(value: object) -> str:
    return json.dumps(value, default=str)


def _finite(value: object) -> object:
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


class LogWriter(logging.Handler):
    """Writes the log on a thread. It drops lines rather than wait for a slow reader."""

    def __init__(
        self, log_format: str, on_drop: Callable[[], None], descriptor: int = _STANDARD_ERROR
    ) -> None:
        super().__init__()
        self.setFormatter(LineFormatter(log_format))
        self._on_drop = on_drop
        self._descriptor = descriptor
        self._lines: queue.Queue[str | None] = queue.Queue(_MOST_WAITING_LINES)
        self._thread = threading.Thread(target=self._write_lines, name="geminet-log", daemon=True)
        self._thread.start()

    def install(self, level: str) -> None:
        """Take over all logging. Libraries are heard from warnings up."""
        number = logging.getLevelNamesMapping()[level.upper()]
        logging.basicConfig(handlers=[self], level=max(number, logging.WARNING), force=True)
        logging.captureWarnings(True)
        _logger.setLevel(number)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._lines.put_nowait(self.format(record))
        except queue.Full:
            self._on_drop()

    def finish(self, seconds: float) -> None:
        """Write out the waiting lines, unless that takes longer than `seconds`."""
        deadline = time.monotonic() + seconds
        with suppress(queue.Full):
            self._lines.put(None, timeout=seconds)
        self._thread.join(deadline - time.monotonic())

    def _write_lines(self) -> None:
        # Not through sys.stderr: a blocked write would hold its lock against every other thread.
        while (line := self._lines.get()) is not None:
            left = f"{line}\n".encode(errors="backslashreplace")
            try:
                while left:
                    left = left[os.write(self._descriptor, left) :]
            except OSError:
                self._on_drop()
