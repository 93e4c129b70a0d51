"""What constraints on unidentified coefficients imply for the others (Fourier-Motzkin)."""

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.typing import Array

_MOST_ROWS = 2000
# On rows of about unit length, a smaller weight or remainder is rounding.
_NEGLIGIBLE = 1e-9


def eliminate_unidentified(rows: Polyhedron, unidentified: Array) -> tuple[Polyhedron, bool]:
    """Return the x for which some t has ``lb <= C @ x + unidentified @ t <= ub``.

    The stacked rows have about unit length. The flag is False if the exact answer has too many
    rows, so that some were dropped and the set returned is larger.
    """
    A, b, _ = Polyhedron(np.hstack([unidentified, rows.C]), rows.lb, rows.ub).half_spaces()
    table, count, exact = np.column_stack([A, b]), unidentified.shape[1], True
    for _ in range(count):
        table[:, :count] *= np.abs(table[:, :count]) > _NEGLIGIBLE
        above, below = (table[:, :count] > 0).sum(axis=0), (table[:, :count] < 0).sum(axis=0)
        if not (above + below).any():
            break
        column = np.where(above + below > 0, above * below, np.inf).argmin()
        weight = table[:, column]
        up, down = (table[side] / np.abs(weight[side, None]) for side in (weight > 0, weight < 0))
        table = table[weight == 0]
        if len(table) + len(up) * len(down) > max(_MOST_ROWS, len(A)):
            exact = False
            continue
        sums = (up[:, None] + down).reshape(-1, table.shape[1])
        size = np.add.outer(*(np.linalg.norm(part[:, :-1], axis=1) for part in (up, down))).ravel()
        length = np.linalg.norm(sums[:, :-1], axis=1)
        kept = length > _NEGLIGIBLE * size
        table = np.concatenate([table, sums[kept] / length[kept, None]])
    return Polyhedron(table[:, count:-1], table[:, -1], np.full(len(table), np.inf)), exact
