"""Names for the kinds of array that the packages pass around, and a quick set of their values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]


def distinct(*arrays: Ints) -> Ints:
    """The values in any of the arrays, rising. `np.union1d` hashes, which is far slower."""
    values = np.sort(np.concatenate(arrays))
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])
