"""Constraint generation inside the interior-point iteration.

Of the n^2 constraints on pairs, a few for each point decide the fit. The iteration starts with
a guess at them, and after every step takes in the worst that the step has violated.
"""

from collections.abc import Callable

import numpy as np

from .._utils.typing import Array
from .newton import Iterate, PairRows
from .problem import blocks

_MAX_STEPS = 300
# The estimated error in the values, and the mean of slack times multiplier, at convergence.
_CONVERGED_ERROR = 1e-8
_CONVERGED_BARRIER = 3e-14
# A pair is taken in once it is violated by more than this.
_VIOLATION = 1e-9
_NEW_PER_POINT = 2


def minimise(state: Iterate, violated: Callable[[Iterate], PairRows] | None = None) -> bool:
    """Advance `state` to the optimum, under the rows that `violated` finds too, or return False."""
    for _ in range(_MAX_STEPS):
        error = state.step()
        missing = violated(state) if violated else None
        if missing is not None and len(missing.owner):
            state.add(missing)
        elif error < _CONVERGED_ERROR and state.barrier < _CONVERGED_BARRIER:
            return True
    return False


def worst_pairs(n: int, known: PairRows, excess: Callable[[slice], Array]) -> tuple[Array, Array]:
    """Return each point's most violated pairs, but for those `known`, as (owner, other).

    `excess` gives some owners' rows of the n x n table of violations.
    """
    # A pair is coded as n * owner + other.
    pairs = []
    # Columns are searched too, or an outlier that binds every point would gain rows slowly.
    worst_in_column = np.full(n, _VIOLATION)
    worst_owner = np.full(n, -1)
    for block in blocks(n, n):
        table = excess(block)
        inside = (known.owner >= block.start) & (known.owner < block.stop)
        table[known.owner[inside] - block.start, known.other[inside]] = 0
        column_max = table.max(axis=0)
        worse = np.flatnonzero(column_max > worst_in_column)
        worst_in_column[worse] = column_max[worse]
        worst_owner[worse] = block.start + table[:, worse].argmax(axis=0)
        for _ in range(_NEW_PER_POINT):
            worst = table.argmax(axis=1)
            owner = np.flatnonzero(table[np.arange(len(table)), worst] > _VIOLATION)
            table[owner, worst[owner]] = 0
            pairs.append(n * (block.start + owner) + worst[owner])
    pairs.append((n * worst_owner + np.arange(n))[worst_owner >= 0])
    owner, other = np.divmod(np.unique(np.concatenate(pairs)), n)
    return owner, other
