"""Save a large matrix without the entries that repeat its last row.

Those are half of a triangular factor, and nearly all of a ridge's root.
"""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array

_SMALL = 10_000  # numbers


class Packed(NamedTuple):
    """The `last_row`, a bit for each entry that `differs` from it, and their values."""

    shape: tuple[int, ...]
    last_row: Array
    differs: Array
    values: Array


def packed(matrix: Array | None) -> Any:
    """Return a large matrix as `Packed`, and anything else as it is."""
    if matrix is None or matrix.size <= _SMALL:
        return matrix
    differs = matrix != matrix[-1]
    return Packed(matrix.shape, matrix[-1], np.packbits(differs), matrix[differs])


def unpacked(saved: Packed | Array | None) -> Any:
    """Undo `packed`."""
    if not isinstance(saved, Packed):
        return saved
    matrix = np.tile(saved.last_row, (saved.shape[0], 1))
    differs = np.unpackbits(saved.differs, count=matrix.size).reshape(saved.shape) > 0
    matrix[differs] = saved.values
    return matrix
