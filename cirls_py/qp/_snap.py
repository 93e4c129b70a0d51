"""Remove the rounding that a user would see: -1e-17 for 0, or tied levels that differ."""

from collections import defaultdict

import numpy as np

from .._polyhedron import Polyhedron
from .._typing import Array


def snap(x: Array, polyhedron: Polyhedron, active: Array) -> Array:
    """Make the active bounds, and active ties ``a - b = c``, hold exactly."""
    if not len(active):
        return x
    rows = polyhedron.C[active]
    value, lb, ub = rows @ x, polyhedron.lb[active], polyhedron.ub[active]
    bounds = np.where(value - lb <= ub - value, lb, ub).tolist()
    entries: dict[int, list[tuple[int, float]]] = defaultdict(list)
    short = rows * ((rows != 0).sum(axis=1) <= 2)[:, None]
    at_row, at_column = short.nonzero()
    for row, column, weight in zip(
        at_row.tolist(), at_column.tolist(), short[at_row, at_column].tolist()
    ):
        entries[row].append((column, weight))

    values, held = x.tolist(), []
    ties = defaultdict(list)
    for row, ((column, weight), *rest) in entries.items():
        if not rest:
            values[column] = bounds[row] / weight
            held.append(column)
        elif rest[0][1] == -weight:
            ties[column].append((rest[0][0], -bounds[row] / weight))
            ties[rest[0][0]].append((column, bounds[row] / weight))

    # Spread along the ties, from the coefficients at a bound first.
    settled = set(held)
    for source in [*held, *ties]:
        settled.add(source)
        queue = [source]
        for column in queue:
            for neighbour, difference in ties.get(column, ()):
                if neighbour not in settled:
                    values[neighbour] = values[column] + difference
                    settled.add(neighbour)
                    queue.append(neighbour)
    return np.array(values) + 0.0
