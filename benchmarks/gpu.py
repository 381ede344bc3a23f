"""Ten learned iterations on a GPU, against the compiled kernels."""

from functools import partial

import torch

from benchmarks.cases import case, seconds
from benchmarks.report import duration, table
from geminet.learning.checkpoint import load_model
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve_batch


def compare(device: str, names: tuple[str, ...]) -> str:
    """Time both devices. A solve ends by copying to the host, so no work escapes the clock."""
    rows, options = [], SolveOptions(iterations=10)
    for name in names:
        one = case(name)
        for size in (1, 8):
            arguments = one.paths, one.topology.bundles.capacity, [one.matrix] * size, load_model()
            solve = partial(solve_batch, *arguments, options)
            solve(device)  # Moves the paths to the device.
            cpu, other = seconds(partial(solve, None)), seconds(partial(solve, device))
            rows.append([name, size, duration(cpu), duration(other), f"{cpu / other:.2f}"])
    return table(["Network", "Batch", "Compiled kernels", device, "Times faster"], rows)


def measure() -> str:
    if not torch.cuda.is_available():
        return "Not measured: the machine above has no GPU."
    return f"On {torch.cuda.get_device_name()}:\n\n" + compare("cuda", ("cogentco", "kdl", "asn"))
