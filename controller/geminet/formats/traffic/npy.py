"""Traffic matrices in NumPy's .npy format, read in place and never unpickled."""

import io
import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geminet.errors import InputError

MAGIC = b"\x93NUMPY"

_LONGEST_HEADER = 10_000


def matrices_from_npy(data: bytes | mmap.mmap, size: int) -> NDArray[Any]:
    """A view of `data` with shape [T, size, size]. Nothing is allocated on the header's word."""
    shape, column_major, dtype, start = _header(data)
    if dtype.kind not in "iuf":
        raise InputError(f"must hold real numbers, not {dtype.name}", "matrix")
    if len(shape) not in (2, 3) or shape[-2:] != (size, size) or shape[0] < 1:
        raise InputError(
            f"must have shape [{size}, {size}] or [T, {size}, {size}] for {size} nodes, "
            f"not {list(shape)}",
            "matrix",
        )
    promised, present = math.prod(shape) * dtype.itemsize, len(data) - start
    if promised != present:
        raise InputError(
            f"its .npy header promises {promised:,} bytes of data, but {present:,} follow", "matrix"
        )
    array = np.frombuffer(data, dtype, offset=start)
    array = array.reshape(shape, order="F" if column_major else "C")
    return array if array.ndim == 3 else array[np.newaxis]


def _header(data: bytes | mmap.mmap) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """The shape, whether it is column-major, the type, and where the values start."""
    if data[: len(MAGIC)] != MAGIC:
        raise InputError("is not in NumPy's .npy format", "matrix")
    stream = io.BytesIO(data[:_LONGEST_HEADER])
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, column_major, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, column_major, dtype = np.lib.format.read_array_header_2_0(stream)
    except Exception:  # The header is a Python literal, and its parser raises many kinds.
        raise InputError("its .npy header is damaged", "matrix") from None
    return tuple(map(int, shape)), column_major, dtype, stream.tell()
