"""Draws from a normal truncated to the union of the plausible turning points' polyhedra.

Where enough of the draws with those steps free have the shape, the others are just rejected.
Otherwise each turning point is drawn by itself, in proportion to its probability. Two neighbours
overlap, and the shares of their draws that fall in the overlap give the ratio of theirs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from .._polyhedron import Turn
from .._utils.errors import InfeasibleError
from .._utils.progress import progress
from .._utils.typing import Array
from ..qp._interior import implied_equalities
from .simulation import Simulation
from .truncated_normal import TIGHT, TruncatedNormal

# Shares are estimated from this many draws. Rejection is used if it keeps at least this one.
_PILOT_DRAWS = 4000
_LEAST_ACCEPTANCE = 0.01
_LARGEST_BATCH = 50_000
_MOST_POINTS = 400

_TOO_LOOSE = (
    "The data place the turning points so loosely that draws with the shape cannot be made. Use "
    "conf_int, t_test or argmin, which allow for the search, or draw with constrained=False."
)


class ShapedDraws:
    """`plausible` is the distribution with the `steps` of each turn free."""

    def __init__(self, plausible: TruncatedNormal, steps: Sequence[range], seed: int) -> None:
        self._plausible = plausible
        self._polyhedron = plausible.polyhedron
        self._steps = steps
        self._rng = np.random.default_rng(seed)

    def draw(self, count: int) -> Array:
        share = self._has_shape(self._batch(self._plausible, _PILOT_DRAWS)).mean()
        if share >= _LEAST_ACCEPTANCE:
            return self._kept(self._plausible, self._has_shape, share, count)
        if math.prod(map(len, self._steps)) > _MOST_POINTS:
            raise ValueError(_TOO_LOOSE)
        return self._from_each_point(count)

    def _from_each_point(self, count: int) -> Array:
        by_point = self._by_point()
        holds = {}
        own_shares = []
        with progress(len(by_point), "Drawing turning points", "point") as bar:
            for point, truncated in by_point.items():
                pilot = self._batch(truncated, _PILOT_DRAWS)
                holds[point] = [self._turns_in(pilot, turn).mean(axis=0) for turn in self._turns]
                own_shares.append(self._is_first(point)(pilot).mean())
                bar.update()
        weights = _probabilities(holds) * own_shares
        counts = self._rng.multinomial(count, weights / weights.sum())
        parts = [
            self._kept(truncated, self._is_first(point), share, wanted)
            for (point, truncated), share, wanted in zip(by_point.items(), own_shares, counts)
            if wanted
        ]
        return self._rng.permutation(np.concatenate(parts))

    def _by_point(self) -> dict[tuple[int, ...], TruncatedNormal]:
        """Return the distribution at each turning point that the other rows leave some room."""
        always_tight = implied_equalities(self._polyhedron.opened())[0] != 0
        normal = self._plausible.normal
        by_point = {}
        for point in product(*self._steps):
            rows = self._polyhedron.turning_in(point)
            try:
                tight = implied_equalities(rows)[0] != 0
            except InfeasibleError:
                continue
            if not (tight & ~always_tight & ~normal.fixes(rows.C)).any():
                by_point[point] = TruncatedNormal(normal, rows, self._plausible.estimate)
        return by_point

    def _kept(
        self, truncated: TruncatedNormal, keeps: Callable[[Array], Array], share: float, count: int
    ) -> Array:
        parts = []
        missing = count
        while missing > 0:
            draws = self._batch(truncated, min(int(1.2 * missing / share) + 100, _LARGEST_BATCH))
            parts.append(draws[keeps(draws)][:missing])
            missing -= len(parts[-1])
        return np.concatenate(parts)

    def _batch(self, truncated: TruncatedNormal, count: int) -> Array:
        return Simulation(truncated, count, int(self._rng.integers(2**63))).draws()

    @property
    def _turns(self) -> Sequence[Turn]:
        return self._polyhedron.turns

    def _has_shape(self, draws: Array) -> Array:
        return np.all([self._turns_in(draws, turn).any(axis=1) for turn in self._turns], axis=0)

    def _is_first(self, point: tuple[int, ...]) -> Callable[[Array], Array]:
        """Return a test that a draw at this turning point belongs to no earlier plausible one."""

        def test(draws: Array) -> Array:
            earlier = [
                self._turns_in(draws, turn)[:, steps.start : step].any(axis=1)
                for turn, steps, step in zip(self._turns, self._steps, point)
            ]
            return ~np.any(earlier, axis=0)

        return test

    def _turns_in(self, draws: Array, turn: Turn) -> Array:
        """Say for each draw and step whether no earlier step rises, and no later one falls."""
        rows = self._polyhedron.C[turn.rows.ravel()]
        steps = draws @ rows.T
        # A step that equalities hold at zero has the sign of its rounding.
        rounding = TIGHT * (np.abs(draws) @ np.abs(rows).T)
        steps[(np.abs(steps) <= rounding) | ~self._plausible.normal.identifies(rows)] = 0.0
        steps = steps.reshape(len(draws), *turn.rows.shape)
        rises = (steps > 0).any(axis=1).astype(int)
        falls = (steps < 0).any(axis=1).astype(int)
        rises_before = rises.cumsum(axis=1) - rises
        falls_after = falls.sum(axis=1, keepdims=True) - falls.cumsum(axis=1)
        return rises_before + falls_after == 0


def _probabilities(holds: dict[tuple[int, ...], list[Array]]) -> Array:
    """Return the turning points' probabilities, up to a factor, by least squares on their ratios.

    `holds` has for each point and turn the share of its draws that can turn in each step.
    """
    position = {point: i for i, point in enumerate(holds)}
    equations = [np.ones(len(holds))]
    log_ratios = [0.0]
    for point, shares in holds.items():
        for number, step in enumerate(point):
            following = (*point[:number], step + 1, *point[number + 1 :])
            if following not in holds:
                continue
            overlaps = np.array([shares[number][step + 1], holds[following][number][step]])
            if overlaps.any():
                equation = np.zeros(len(holds))
                equation[[position[following], position[point]]] = 1.0, -1.0
                equations.append(equation)
                forward, backward = overlaps + 0.5 / _PILOT_DRAWS
                log_ratios.append(math.log(forward / backward))
    logarithms, _, rank, _ = np.linalg.lstsq(np.array(equations), log_ratios, rcond=None)
    if not holds or rank < len(holds):
        raise ValueError(_TOO_LOOSE)
    return np.exp(logarithms - logarithms.max())
