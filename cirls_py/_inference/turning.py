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
from .simulation import Simulation
from .truncated_normal import TIGHT

# A turning point is implausible at this level, divided by the number of steps: where the effect is
# flat, the best one gains about the largest of that many squared deviates.
_LEVEL = 0.05
# At most this many draws are made for each one that has the shape, at least so many at a time.
_MOST_DRAWS_EACH = 200
_LEAST_BATCH = 5000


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


def draws_with_shape(simulation: Simulation, polyhedron: Polyhedron, seed: int) -> Array:
    """Draw with the plausible steps free, and keep the draws that turn only once."""
    wanted = simulation.nsim
    seeds = np.random.default_rng(seed)
    kept = []
    found = 0
    made = 0
    while True:
        draws = simulation.draws()
        kept.append(draws[_turn_once(draws, polyhedron, simulation.truncated.normal)])
        found += len(kept[-1])
        made += len(draws)
        if found >= wanted:
            return np.concatenate(kept)[:wanted]
        if made >= _LEAST_BATCH and found * _MOST_DRAWS_EACH < made:
            raise ValueError(
                "The data place the turning point so loosely that draws with the shape cannot be "
                f"made: fewer than 1 in {_MOST_DRAWS_EACH} have it. Use conf_int, t_test or "
                "argmin, which allow for the search, or draw with constrained=False."
            )
        size = max(wanted, _LEAST_BATCH)
        simulation = Simulation(simulation.truncated, size, int(seeds.integers(2**63)))


def _turn_once(draws: Array, polyhedron: Polyhedron, normal: Approximation) -> Array:
    """Mark the draws in which no step falls after an earlier one has risen."""
    holds = np.ones(len(draws), dtype=bool)
    for turn in polyhedron.turns:
        rows = polyhedron.C[turn.rows.ravel()]
        steps = draws @ rows.T
        # A step that equalities hold at zero has the sign of its rounding.
        rounding = TIGHT * (np.abs(draws) @ np.abs(rows).T)
        steps[(np.abs(steps) <= rounding) | ~normal.identifies(rows)] = 0.0
        steps = steps.reshape(len(draws), *turn.rows.shape)
        has_risen = np.logical_or.accumulate((steps > 0).any(axis=1), axis=1)
        falls = (steps < 0).any(axis=1)
        holds &= ~(has_risen[:, :-1] & falls[:, 1:]).any(axis=1)
    return holds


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

    def spent(held: Array) -> float:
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
            counts[i] = min(spent(binds[i]) + searched, spent(binds[i] & ~in_turn))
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
