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
    lower = polyhedron.lb[active].tolist()
    upper = polyhedron.ub[active].tolist()
    exact = x.tolist()
    at_bound = []
    # For each coefficient, those tied to it and by how much they exceed it.
    ties = defaultdict(list)
    for row, value, lb, ub in zip(rows, rows.dot(x).tolist(), lower, upper):
        columns = row.nonzero()[0]
        if len(columns) not in (1, 2):
            continue
        first = columns.item(0)
        last = columns.item(-1)
        nearer_bound = lb if value - lb <= ub - value else ub
        level = nearer_bound / row.item(first)
        if first == last:
            exact[first] = level
            at_bound.append(first)
        elif row.item(first) == -row.item(last):
            ties[first].append((last, -level))
            ties[last].append((first, level))

    # Search breadth first along the ties, from the coefficients at a bound before the others.
    done = set(at_bound)
    for source in [*at_bound, *ties]:
        done.add(source)
        queue = [source]
        for column in queue:
            for neighbour, difference in ties.get(column, ()):
                if neighbour not in done:
                    exact[neighbour] = exact[column] + difference
                    done.add(neighbour)
                    queue.append(neighbour)
    # Adding zero turns -0.0 into 0.0.
    return np.array(exact) + 0.0
