"""Array aliases used throughout the package, and the rows of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def stack_padded(arrays: Sequence[Floats]) -> Floats:
    """Pad matrices with zeros to one shape, and stack them. A single one is not copied."""
    if len(arrays) == 1:
        return arrays[0][None]
    stacked = np.zeros((len(arrays), *map(max, zip(*(one.shape for one in arrays), strict=True))))
    for padded, one in zip(stacked, arrays, strict=True):
        padded[: one.shape[0], : one.shape[1]] = one
    return stacked


def keep_rows(which: Ints, *arrays: Floats) -> list[Floats]:
    """Return each ``array[which]``, made in place by copying only the rows that move."""
    places = np.flatnonzero(which != np.arange(len(which)))
    moved = which[places]
    for array in arrays:
        array[places] = array[moved]
    return [array[: len(which)] for array in arrays]
