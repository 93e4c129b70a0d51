"""Remove the rounding that a user would see: -1e-17 for 0, or tied levels that differ."""

from collections import defaultdict, deque

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.typing import Array
from ._basis import SINGLE_ERROR


def snap(x: Array, polyhedron: Polyhedron, active: Array) -> Array:
    """Make the active bounds, and active ties ``a - b = c``, hold exactly."""
    if not len(active):
        return x
    rows = polyhedron.C.take(active, axis=0)
    lower = polyhedron.lb[active].tolist()
    upper = polyhedron.ub[active].tolist()
    exact = x.tolist()
    at_bound = set()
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
            at_bound.add(first)
        elif row.item(first) == -row.item(last):
            ties[first].append((last, -level))
            ties[last].append((first, level))

    # Search breadth first along the ties, from the coefficients at a bound before the others.
    done: set[int] = set()
    for sources in [sorted(at_bound), *([column] for column in ties)]:
        queue = deque((column, exact[column]) for column in sources)
        while queue:
            column, value = queue.popleft()
            if column in done:
                continue
            done.add(column)
            if column not in at_bound:
                exact[column] = value
            for neighbour, difference in ties.get(column, ()):
                if difference:
                    queue.append((neighbour, _cleaned_sum(exact[column], difference)))
                else:
                    # Equal coefficients go first, since two chains of sums can round apart.
                    queue.appendleft((neighbour, exact[column]))
    # Adding zero turns -0.0 into 0.0.
    return np.array(exact) + 0.0


def _cleaned_sum(first: float, second: float) -> float:
    """Add, with an exact zero for the likes of 0.3 - 0.1 - 0.2."""
    total = first + second
    return total if abs(total) > SINGLE_ERROR * abs(first) else 0.0
