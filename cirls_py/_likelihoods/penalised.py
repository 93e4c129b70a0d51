"""What the loop minimises: any likelihood's deviance, plus its penalties."""

from __future__ import annotations

import copy
from functools import cached_property
from math import inf, isfinite, sqrt

import numpy as np

from .._utils.linalg import triangular_factor
from .._utils.typing import Array
from ..qp._absolute import AbsoluteSum
from .protocol import Curvature, Expansion, Likelihood

# An eigenvalue of a correlation matrix below this many times its order is rounding.
_NULL_EIGENVALUE = 1e-13


class Penalised:
    """The deviance plus ``|penalty @ params - target|**2`` and twice `absolute`, if not None.

    Its expansions have the quadratic penalty in their deviance and score, but not in their
    information, which the loop adds in whichever way loses the fewest digits. The absolute one has
    no derivative, and is in their deviance alone.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        penalty: Array | None = None,
        target: Array | float = 0.0,
        absolute: AbsoluteSum | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.penalty = penalty
        self.target = target
        self.absolute = absolute

    def on(self, likelihood: Likelihood) -> Penalised:
        """Return the same penalty on another likelihood."""
        return Penalised(likelihood, self.penalty, self.target, self.absolute)

    def with_absolute(self, absolute: AbsoluteSum | None) -> Penalised:
        other = copy.copy(self)
        other.absolute = absolute
        return other

    @cached_property
    def penalty_gram(self) -> Array | None:
        return None if self.penalty is None else self.penalty.T @ self.penalty

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        return self._completed(self.likelihood.expand(params, kind, observed), kind)

    def expand_at_start(self, kind: Curvature) -> Expansion:
        return self._completed(self.likelihood.expand_at_start(kind), kind)

    def deviance(self, params: Array) -> float:
        return self.expand(params, Curvature.NONE).deviance

    def length_along(self, move: Array) -> float:
        """Return the length of a move in the curvature at the start."""
        squares = self.likelihood.squared_length(move)
        if self.penalty is not None:
            squares += float(np.square(self.penalty @ move).sum())
        return sqrt(squares)

    def _completed(self, expansion: Expansion, kind: Curvature) -> Expansion:
        params, deviance, score, information, factor = expansion
        if kind is Curvature.QR and factor is None:
            assert information is not None
            factor = _factor_of(information, score)
            information = None
        if self.penalty is not None:
            residual = self.penalty @ params - self.target
            deviance += residual @ residual
            score = score - residual @ self.penalty
        if self.absolute is not None:
            deviance += 2 * self.absolute.value(params)
        if not isfinite(deviance + sum(score.tolist())):
            deviance = inf
        return Expansion(params, max(deviance, 0.0), score, information, factor)


def _factor_of(information: Array, score: Array) -> Array:
    """Return the factor ``[R, t]``, in which directions that are lost in rounding are exactly null.

    A negative eigenvalue is replaced by its size, so that Newton's step still descends.
    """
    width = len(score)
    if not np.isfinite(information).all():
        return np.full((width, width + 1), np.nan)
    lengths = np.sqrt(np.abs(information.diagonal()))
    divisors = np.where(lengths > 0, lengths, 1.0)
    eigenvalues, directions = np.linalg.eigh(information / divisors / divisors[:, None])
    kept = np.abs(eigenvalues) > _NULL_EIGENVALUE * width
    roots = np.sqrt(np.abs(eigenvalues[kept]))
    rows = np.zeros((width, width + 1))
    rows[kept, :-1] = roots[:, None] * directions.T[kept] * lengths
    rows[kept, -1] = directions.T[kept] @ (score / divisors) / roots
    return triangular_factor(rows)
