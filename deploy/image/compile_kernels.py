"""`compile_kernels.py FOLDER` fills the image's kernel caches, one for each kind of CPU.

numba ties what it compiles to the exact CPU, so the builder's own kernels would serve few other
machines. These are for baselines, between which the `geminet` script beside this file chooses.
"""

import gc
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from itertools import permutations
from multiprocessing import get_context
from pathlib import Path
from tempfile import NamedTemporaryFile


def baselines() -> list[str]:
    """Compiling a kernel also runs it, so the builder must itself meet each baseline."""
    loader = subprocess.run(["ld.so", "--help"], capture_output=True, text=True, check=True)
    return ["generic", "x86-64-v3"] if "x86-64-v3 (supported" in loader.stdout else ["generic"]


def run_every_kernel() -> None:
    gc.set_threshold(100_000)  # The compiler makes millions of objects.
    # Imported late, since numba reads the environment only once.
    from geminet.daemon.addresses import Address
    from geminet.daemon.loop.planner import Planner
    from geminet.daemon.settings import Settings
    from geminet.network.topology import Link, Node, Topology
    from geminet.paths.shortest import shortest_paths
    from geminet.switches.sync.loading import load_kernels

    openflow = Address("127.0.0.1", 0)  # Never opened; it asks for the backups' kernel.
    Planner(Settings(robust=1.0, openflow=openflow, device="cpu")).warm_up()
    # Protection shares no further kernel with the rest, so a second core can compile it.
    protection = get_context("fork").Process(
        target=Planner(Settings(protect=0.05, device="cpu")).warm_up
    )
    protection.start()
    Planner(Settings(base="igp", openflow=openflow, device="cpu")).warm_up()
    load_kernels()
    Planner(Settings(objective="throughput", device="cpu")).warm_up()
    read_a_long_table()
    pair = Topology((Node("a"), Node("b")), (Link("a", "b", 1.0), Link("b", "a", 1.0)))
    if find_spec("torch"):
        from geminet.solver.torch_sweep import TorchSweep

        TorchSweep(shortest_paths(pair.bundles).tables, "cpu")
    protection.join()
    if protection.exitcode:
        raise RuntimeError("the kernels of protection did not compile")


def read_a_long_table() -> None:
    """Only a long upload of traffic is split by kernels."""
    import geminet
    from geminet.network.topology import Node, Topology

    names = [f"node-{number}" for number in range(400)]
    rows = (f"{source},{target},1\n" for source, target in permutations(names, 2))
    with NamedTemporaryFile("w", suffix=".csv") as file:
        file.writelines(["source,target,rate\n", *rows])
        file.flush()
        geminet.read_demands(file.name, Topology(tuple(map(Node, names)), ()))


def main(folder: Path) -> None:
    for cpu in baselines():
        os.environ.update(
            NUMBA_CACHE_DIR=str(folder / cpu), NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=""
        )
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(run_every_kernel).result()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
