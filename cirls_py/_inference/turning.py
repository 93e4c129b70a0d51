"""Inference that allows for the search for a turning point.

The best turning point's constraints are chosen to suit the data, so intervals under them are far
too narrow. Instead, every step is left free from the first to the last in which the data allow the
turning point to lie. That is one polyhedron, which holds those of all the plausible points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf, nan, sqrt
from typing import NamedTuple

import numpy as np

from .._fit import irls
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Expansion, Likelihood
from .._polyhedron import Polyhedron
from .._turning.search import best_fit
from .._utils.errors import ConstraintError
from .._utils.linalg import row_space
from .._utils.progress import progress
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._core import nearest_point
from .approximation import Approximation
from .functionals import row_lengths
from .intervals.reference import Reference

# A turning point is implausible at this level, divided by the number of steps: where the effect is
# flat, the best one gains about the largest of that many squared deviates.
_LEVEL = 0.05


@one_thread_pool()
def plausible_steps(
    normal: Approximation, polyhedron: Polyhedron, turning: tuple[int, ...]
) -> list[range]:
    """Return for each turn the steps in which it may lie, given that in which it was fitted."""
    every = [range(turn.steps) for turn in polyhedron.turns]
    if not normal.factor.size:
        return every
    A = polyhedron.C @ normal.factor
    varies = normal.identifies(polyhedron.C) & ~normal.fixes(polyhedron.C)
    se = row_lengths(A[varies])
    unit = A[varies] / se[:, None]
    value = polyhedron.C @ normal.centre

    def distance(number: int, free: range) -> float:
        """Return the least scaled deviance with one turn in these steps, and the others open."""
        rows = polyhedron.free_in([*every[:number], free, *every[number + 1 :]])
        lb = (rows.lb - value)[varies] / se
        ub = (rows.ub - value)[varies] / se
        try:
            nearest = nearest_point(Polyhedron(unit, lb, ub)).x
        except ConstraintError:
            return inf
        return float(nearest @ nearest)

    reference = Reference(normal.df if normal.df < inf else None)
    found = []
    for number, (steps, fitted) in enumerate(zip(every, turning)):
        margin = float(reference.critical(_LEVEL / len(steps), 1))
        limit = distance(number, range(fitted, fitted + 1)) + margin

        def may_hold(free: range, number: int = number, limit: float = limit) -> bool:
            return distance(number, range(min(free), max(free) + 1)) <= limit

        first = next(_plausible(range(fitted), may_hold), fitted)
        last = next(_plausible(range(len(steps) - 1, fitted, -1), may_hold), fitted)
        found.append(range(first, last + 1))
    return found


def _plausible(steps: range, may_hold: Callable[[range], bool]) -> Iterator[int]:
    """Yield the plausible steps in order. Freeing several bounds the deviance at each of them."""
    if not (steps and may_hold(steps)):
        return
    if len(steps) == 1:
        yield steps[0]
        return
    middle = len(steps) // 2
    yield from _plausible(steps[:middle], may_hold)
    yield from _plausible(steps[middle:], may_hold)


class Searches(NamedTuple):
    """The mean count of parameters over some searches, and how often each row binds in them."""

    dimension: float
    frequency: Array


@one_thread_pool()
def search_draws(
    normal: Approximation, polyhedron: Polyhedron, penalty: Array | None, nsim: int, seed: int
) -> Searches:
    """Repeat the search on untruncated draws, and count each one's parameters as a fit does."""
    identified = normal.identifies(polyhedron.C)
    used = identified & ~normal.fixes(polyhedron.C)
    A = np.where(used[:, None], polyhedron.C @ normal.factor, 0.0)
    width = A.shape[1]
    # A last coordinate, held at 1, carries the centre; the turns' bounds then stay at zero.
    rows = replace(
        polyhedron,
        C=np.column_stack([A, np.where(used, polyhedron.C @ normal.centre, 0.0)]),
        lb=np.where(used, polyhedron.lb, -inf),
        ub=np.where(used, polyhedron.ub, inf),
        names=(),
    )
    rows = rows.stack(Polyhedron(np.eye(1, width + 1, width), np.ones(1), np.ones(1)))
    shrinkage = A[:0] if penalty is None else penalty @ normal.factor / sqrt(normal.scale)
    in_turn = np.zeros(len(A), dtype=bool)
    for turn in polyhedron.turns:
        in_turn[turn.rows] = True

    def df_on_face(held: Array) -> float:
        basis = row_space(A[held])[0]
        return normal.dimension - basis.shape[1] + float(np.square(shrinkage @ basis).sum())

    counts = np.zeros(nsim)
    binds = np.zeros((nsim, len(A)), dtype=bool)
    points = np.random.default_rng(seed).standard_normal((nsim, width))
    with progress(nsim, "Searching draws", "draw") as bar:
        for i, point in enumerate(points):
            objective = Penalised(_Distance(np.append(point, 1.0)))
            active = best_fit(objective, rows, irls.DEFAULT_OPTIONS).fit.solution.active
            binds[i] = np.isin(np.arange(len(A)), active) & used
            searched = sum(binds[i, turn.rows].any() for turn in polyhedron.turns)
            counts[i] = min(df_on_face(binds[i]) + searched, df_on_face(binds[i] & ~in_turn))
            bar.update()
    frequency = np.where(used, binds.mean(axis=0), polyhedron.is_equality)
    return Searches(float(counts.mean()), np.where(identified, frequency, nan))


class _Distance(Likelihood):
    """The squared distance from a point."""

    quadratic = True
    canonical = True

    def __init__(self, point: Array) -> None:
        self.point = point
        self.width = len(point)
        self.count = len(point)

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        gap = self.point - params
        return Expansion(params, float(gap @ gap), gap, np.eye(self.width))
