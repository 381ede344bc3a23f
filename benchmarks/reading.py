"""Reading a long table of traffic, beside pandas. Each reading is a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import duration, table

_NODES = 100
_RUNS = 3
# Each prints its seconds from after the imports, and its peak memory in KiB.
_FRAME = """
import re, sys, time
{imports}
started = time.perf_counter()
{work}
print(time.perf_counter() - started)
print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0])
"""
_PANDAS = _FRAME.format(imports="import pandas", work="pandas.read_csv(sys.argv[1])")
_GEMINET = _FRAME.format(
    imports="from geminet import read_series, read_topology",
    work="for _ in read_series(sys.argv[1], read_topology(sys.argv[2])): pass",
)


def _write(path: Path, names: list[str], rows: int) -> None:
    """Whole matrices five minutes apart, with rates in all their digits."""
    sources, targets = np.nonzero(~np.eye(_NODES, dtype=bool))
    interval, pair = np.divmod(np.arange(rows), len(sources))
    times = pd.date_range("2030-01-01", periods=interval[-1] + 1, freq="5min").astype(str)
    columns = {
        "time": times[interval],
        "source": np.array(names)[sources[pair]],
        "target": np.array(names)[targets[pair]],
        "rate": np.random.default_rng(0).lognormal(18, 2, rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def _run(script: str, *files: Path) -> tuple[float, float]:
    command = [sys.executable, "-c", script, *files]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(_RUNS)]
    seconds, kibibytes = np.median(np.array(runs, float), axis=0)
    return seconds, kibibytes / 2**20


def measure() -> str:
    names, rows = [f"router{number}" for number in range(_NODES)], []
    with tempfile.TemporaryDirectory() as folder:
        links, traffic = Path(folder, "links.csv"), Path(folder, "traffic.csv")
        links.write_text("source,target\n" + "".join(f"{names[0]},{one}\n" for one in names[1:]))
        for count in 1_250_000, 2_500_000, 5_000_000:
            _write(traffic, names, count)
            ours, theirs = _run(_GEMINET, traffic, links), _run(_PANDAS, traffic)
            times = duration(ours[0]), duration(theirs[0]), f"**{ours[0] / theirs[0]:.2f}**"
            rows.append([f"{count:,}", *times, f"{ours[1]:.2f} GiB", f"{theirs[1]:.2f} GiB"])
    return table(["Rows", "Geminet", "pandas", "Ratio", "Peak memory", "pandas'"], rows)
