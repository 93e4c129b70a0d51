"""Lower bounds on the deviance at every turning point, from the fit at one of them.

Let s be the steps of a valley, and `lagrange` their multipliers in a fit at which they are s0. By
convexity and the fit's optimality, any coefficients that meet the other constraints have

    deviance >= fit's deviance + 2 * lagrange @ s + (s - s0) @ inverse(V) @ (s - s0),

where V is the steps' covariance under a curvature that the deviance does not fall below. Write s
as the differences of some heights, and replace the last term by a smaller weighted sum of squares
in the heights. Minimising over a valley is then a pair of isotonic regressions, and one pass each
way gives the minima at all the turning points. For a factor that is uncorrelated with
the other terms, little is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from math import inf

import numpy as np
from scipy import linalg

from .._fit.hessian import Identification
from .._fit.irls import Fit
from .._polyhedron import Polyhedron
from .._utils.linalg import UNIDENTIFIED_PART
from .._utils.typing import Array

# The curvature is probed at this share of a move. For a level with no events, the hardest case of
# a log link, the curvature there is the one that gives the true fall in the deviance.
_PROBE = 0.7
# A height's variance is kept above this share of the largest.
_LEAST_HEIGHT_VARIANCE = 1e-10


class LowerBounds:
    """Its tables have an axis for each turn, and along it an entry for each step."""

    def __init__(self, identification: Identification, polyhedron: Polyhedron) -> None:
        self._identification = identification
        self._turns = polyhedron.turns
        self._rows = np.concatenate([turn.rows.ravel() for turn in self._turns])
        self._C = polyhedron.C[self._rows]
        # Each chain of steps, as positions in `_rows`.
        lengths = [turn.steps for turn in self._turns for _ in turn.rows]
        self._chains = np.split(np.arange(len(self._rows)), np.cumsum(lengths)[:-1])
        self._weights: list[Array] | None = None
        self._is_probed = False

    def guess(self) -> Array:
        """Return about how much each turning point costs, from the expansion at the start."""
        root, target, _ = self._identification.reference
        whitened = self._whitened(root)
        steps = whitened @ target
        return self._table(
            [
                _valley_losses(_heights(steps[chain]), _weights(whitened[chain]))
                for chain in self._chains
            ]
        )

    def around(self, fit: Fit) -> Array:
        """Return the bounds that a converged fit gives."""
        lagrange = fit.solution.lagrange[self._rows]
        steps = self._C @ fit.params
        if not lagrange.any():
            return np.array(fit.deviance)
        if not self._is_probed:
            self._is_probed = True
            self._weights = self._least_weights(fit, lagrange, steps)
        if self._weights is None:
            return fit.deviance + self._table([_by_signs(lagrange[at]) for at in self._chains])
        rises = []
        for chain, weights in zip(self._chains, self._weights):
            gradient = -np.diff(lagrange[chain], prepend=0.0, append=0.0)
            target = _heights(steps[chain]) - gradient / weights
            rise = _valley_losses(target, weights) - gradient**2 @ (1 / weights)
            # The second is never the greater but for rounding.
            rises.append(np.maximum(rise, _by_signs(lagrange[chain])))
        return fit.deviance + self._table(rises)

    def _least_weights(self, fit: Fit, lagrange: Array, steps: Array) -> list[Array] | None:
        """Return weights for the heights that understate the curvature, if any can be trusted."""
        identification = self._identification
        likelihood = identification.objective.likelihood
        scale = identification.scale
        moves = np.linalg.norm(self._C @ identification.null, axis=1)
        unidentified = moves > UNIDENTIFIED_PART * np.linalg.norm(self._C / scale, axis=1)
        if likelihood.limited or unidentified.any():
            return None
        root = identification.reference.root if likelihood.quadratic else fit.hessian.root
        whitened = [self._whitened(root)]
        if not likelihood.quadratic:
            # The fits at all the turning points lie between that without the shape and a flat one.
            to_free = -lagrange @ whitened[0]
            to_flat = linalg.lstsq(whitened[0], -steps, lapack_driver="gelsy", cond=1e-10)[0]
            for move in (to_free, to_flat):
                probe = fit.params + _PROBE * linalg.solve_triangular(root, move)
                there = identification.objective.expand(probe, identification.kind, observed=True)
                if not there.deviance < inf:
                    return None
                whitened.append(self._whitened(identification.factor(there, observed=True).root))
        weights = [_weights(whitened[0][chain]) for chain in self._chains]
        excess = max(self._overstatement(each, weights) for each in whitened)
        return [each / excess for each in weights] if 0 < excess < inf else None

    def _overstatement(self, whitened: Array, weights: Sequence[Array]) -> float:
        """Return the greatest ratio of the weighted sum of squares to the true curvature."""
        gram = np.zeros((whitened.shape[1],) * 2)
        for chain, weight in zip(self._chains, weights):
            heights = _heights(whitened[chain])
            centred = heights - weight @ heights / weight.sum()
            gram += centred.T @ (weight[:, None] * centred)
        return float(np.linalg.eigvalsh(gram)[-1]) if np.isfinite(gram).all() else inf

    def _whitened(self, root: Array) -> Array:
        return linalg.solve_triangular(root, self._C.T, trans="T", check_finite=False).T

    def _table(self, by_chain: Sequence[Array]) -> Array:
        """Add up a value for each chain and step, over every combination of the turns' steps."""
        ends = np.cumsum([len(turn.rows) for turn in self._turns])
        by_turn = [
            np.sum(by_chain[end - len(turn.rows) : end], axis=0)
            for turn, end in zip(self._turns, ends)
        ]
        return reduce(np.add.outer, by_turn)


def _heights(steps: Array) -> Array:
    return np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])


def _weights(whitened: Array) -> Array:
    """Return the heights' precisions: exactly if they are independent, and otherwise roughly.

    Two neighbouring steps share one height, whose variance is minus their covariance.
    """
    of_steps = np.einsum("ij,ij->i", whitened, whitened)
    inner = -np.einsum("ij,ij->i", whitened[:-1], whitened[1:])
    variances = np.concatenate([of_steps[:1] - inner[:1], inner, of_steps[-1:] - inner[-1:]])
    beside = np.minimum(np.append(of_steps, inf), np.append(inf, of_steps))
    variances = np.where(variances > 0, np.minimum(variances, beside), beside / 2)
    return 1 / np.maximum(variances, _LEAST_HEIGHT_VARIANCE * variances.max())


def _by_signs(lagrange: Array) -> Array:
    """Return the bound with no curvature: no fall where every row that binds keeps its sign."""
    steps = np.arange(len(lagrange))
    last_falling = steps[lagrange < 0].max(initial=-1)
    first_rising = steps[lagrange > 0].min(initial=len(steps))
    return np.where((last_falling < steps) & (steps < first_rising), 0.0, -inf)


def _valley_losses(heights: Array, weights: Array) -> Array:
    """Return for each step the least sum of squares that falls up to it and rises after it."""
    before = _falling_losses(heights[:-1], weights[:-1])
    after = _falling_losses(heights[:0:-1], weights[:0:-1])
    return before + after[::-1]


def _falling_losses(heights: Array, weights: Array) -> Array:
    """Return the sum of squares of the falling regression on each first few heights."""
    means: list[float] = []
    totals: list[float] = []
    losses = []
    loss = 0.0
    for mean, total in zip(heights.tolist(), weights.tolist()):
        while means and means[-1] < mean:
            gap = mean - means.pop()
            other = totals.pop()
            share = other / (total + other)
            loss += total * share * gap * gap
            mean -= share * gap
            total += other
        means.append(mean)
        totals.append(total)
        losses.append(loss)
    return np.array(losses)
