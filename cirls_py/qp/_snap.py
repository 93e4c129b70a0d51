"""Remove the rounding that a user would see: -1e-17 for 0, or tied levels that differ."""

from collections import defaultdict

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.typing import Array


def snap(x: Array, polyhedron: Polyhedron, active: Array) -> Array:
    """Make the active bounds, and active ties ``a - b = c``, hold exactly."""
    if not len(active):
        return x
    rows = polyhedron.C.take(active, axis=0)
    values, held = x.tolist(), []
    ties = defaultdict(list)
    limits = polyhedron.lb[active].tolist(), polyhedron.ub[active].tolist()
    for row, value, lb, ub in zip(rows, rows.dot(x).tolist(), *limits):
        if len(columns := row.nonzero()[0]) not in (1, 2):
            continue
        first, last = columns.item(0), columns.item(-1)
        bound = (lb if value - lb <= ub - value else ub) / row.item(first)
        if first == last:
            values[first] = bound
            held.append(first)
        elif row.item(first) == -row.item(last):
            ties[first].append((last, -bound))
            ties[last].append((first, bound))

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
