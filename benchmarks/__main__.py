"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all, on an idle machine."""

import argparse
import importlib

from benchmarks.report import machine, publish

# Each is a module with `measure() -> str`, and has a marked block in its page of the docs.
PAGES = {
    "quality": "performance.md",
    "detours": "performance.md",
    "kernels": "performance.md",
    "scaling": "performance.md",
    "process": "performance.md",
    "gpu": "performance.md",
    "reading": "performance.md",
    "peers": "performance.md",
    "loop": "performance.md",
    "bridges": "performance.md",
    "largest": "performance.md",
    "lab": "switches.md",
    "repair": "switches.md",
    "wired": "cables.md",
    "paper": "evaluation.md",
    "shipped": "evaluation.md",
    "transfer": "evaluation.md",
    "training_memory": "evaluation.md",
    "forecasts": "forecasting.md",
    "failures": "failures.md",
    "adaptive": "paths.md",
    "steering": "paths.md",
    "classes": "classes.md",
    "throughput": "overload.md",
    "protection": "protection.md",
    "segments": "routers.md",
    "bgp": "routers.md",
    "sweep": "operations.md",
    "promptness": "limits.md",
    "refusals": "limits.md",
    "takeover": "standby.md",
    "slow_etcd": "standby.md",
    "soak": "state.md",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PAGES))
    names = parser.parse_args().names or list(PAGES)
    if unknown := set(names) - set(PAGES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    for name in names:
        text = importlib.import_module(f"benchmarks.{name}").measure()
        print(f"\n## {name}\n\n{text}", flush=True)
        publish(PAGES[name], name, text)
        publish(PAGES[name], "machine", machine())


if __name__ == "__main__":
    main()
