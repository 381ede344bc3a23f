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
    "lab": "performance.md",
    "repair": "performance.md",
    "wired": "performance.md",
    "paper": "evaluation.md",
    "shipped": "evaluation.md",
    "transfer": "evaluation.md",
    "training_memory": "evaluation.md",
    "forecasts": "evaluation.md",
    "failures": "performance.md",
    "adaptive": "performance.md",
    "steering": "performance.md",
    "classes": "performance.md",
    "throughput": "performance.md",
    "protection": "performance.md",
    "segments": "performance.md",
    "bgp": "performance.md",
    "sweep": "performance.md",
    "promptness": "performance.md",
    "refusals": "performance.md",
    "takeover": "performance.md",
    "slow_etcd": "performance.md",
    "soak": "performance.md",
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
