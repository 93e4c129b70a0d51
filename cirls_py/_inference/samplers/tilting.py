"""Exact independent draws by minimax exponential tilting (Botev 2017).

In a rotated frame x, a basis of the rows is triangular: ``low <= M @ x <= high`` with M unit lower
triangular. Each x[k] is proposed from N(shift[k], 1), cut to what its row allows given the earlier
ones. The log of target over proposal is concave in x, and the shift that makes its maximum
smallest gives the rejection sampler its envelope. Rows outside the basis reject too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from ..._polyhedron import Polyhedron
from ..._utils.progress import progress
from ..._utils.typing import Array
from . import normal

# Below this share of accepted proposals a chain is the cheaper way to the same precision.
MIN_ACCEPTANCE = 0.05
_PILOT = 500
_BATCH_NUMBERS = 4_000_000
_BLOCK = 32
_DEPENDENT = 1e-12  # what is left of a unit row that the basis spans
# The saddle is found when a step changes it by this little, and its height by only rounding.
_CONVERGED = 1e-6


def tilted_draws(region: Polyhedron, nsim: int, rng: np.random.Generator) -> Array | None:
    """Return `nsim` draws, or None where too few proposals would be accepted."""
    proposal = _Proposal.build(region)
    if proposal is None:
        return None
    points = np.empty((nsim, region.C.shape[1]))
    largest = min(8192, max(_PILOT, _BATCH_NUMBERS // len(region)))
    filled = 0
    tried = 0
    expected = 0.0
    size = _PILOT
    with progress(nsim, "Drawing coefficients", "draw") as bar:
        while filled < nsim:
            x, log_chance = proposal.propose(size, rng)
            if not log_chance.max() <= proposal.rounding:  # the envelope does not hold
                return None
            chance = np.exp(log_chance)
            # The pilot decides; the lower bar after it only bounds the work.
            needed = MIN_ACCEPTANCE / 4 if tried else MIN_ACCEPTANCE
            tried += size
            expected += chance.sum()
            if expected < needed * tried:
                return None
            kept = np.flatnonzero(rng.random(size) < chance)[: nsim - filled]
            points[filled : filled + len(kept)] = x[:, kept].T @ proposal.frame
            filled += len(kept)
            bar.update(len(kept))
            size = min(largest, int(1.05 * (nsim - filled) * tried / expected) + 32)
    return points


@dataclass(frozen=True)
class _Proposal:
    frame: Array
    M: Array
    low: Array
    high: Array
    others: Polyhedron
    shift: Array
    saddle: Array
    log_mass: Array  # of each coordinate's interval at the saddle

    @classmethod
    def build(cls, region: Polyhedron) -> _Proposal | None:
        ordering = _order_rows(region)
        if ordering is None:
            return None
        basis, frame, guess = ordering
        rotated = Polyhedron(region.C @ frame.T, region.lb, region.ub)
        scale = np.diag(rotated.C[basis])
        M = np.tril(rotated.C[basis]) / scale[:, None]
        low = region.lb[basis] / scale
        high = region.ub[basis] / scale
        solution = _saddle_point(M, low, high, M @ guess - guess)
        if solution is None:
            return None
        others = rotated.take(np.delete(np.arange(len(region)), basis))
        return cls(frame, M, low, high, others, *solution)

    @property
    def rounding(self) -> float:
        """How far rounding alone can lift a log acceptance probability above zero."""
        return min(1e-5 + 1e-14 * float(np.abs(self.log_mass).sum()), 1e-2)

    def propose(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return proposals, one a column, and the log of the chance of accepting each."""
        x = np.empty((len(self.M), size))
        log_chance = np.zeros(size)
        for first in range(0, len(x), _BLOCK):
            earlier = self.M[first : first + _BLOCK, :first] @ x[:first]
            for k, base in enumerate(earlier, first):
                centre = base + self.M[k, first:k] @ x[first:k] + self.shift[k]
                noise, log_mass = normal.draw(self.low[k] - centre, self.high[k] - centre, rng)
                x[k] = noise + self.shift[k]
                log_chance += log_mass - self.log_mass[k] - self.shift[k] * (x[k] - self.saddle[k])
        values = x.T @ self.others.C.T
        log_chance[((values < self.others.lb) | (values > self.others.ub)).any(axis=1)] = -np.inf
        return x, log_chance


class _Ordering(NamedTuple):
    """The rows of the basis, the orthonormal frame that makes them triangular, and means in it."""

    basis: Array
    frame: Array
    means: Array


class _Saddle(NamedTuple):
    """The minimax shift, the x where the ratio peaks, and each interval's log mass there."""

    shift: Array
    x: Array
    log_mass: Array


class _Trial(NamedTuple):
    """The saddle's objective at some centres, with the moments of the intervals about them."""

    height: float
    x: Array
    bias: Array
    variance: Array
    log_mass: Array


def _order_rows(region: Polyhedron) -> _Ordering | None:
    """Choose the basis, each time the row least likely to hold given the earlier ones' means."""
    r = region.C.shape[1]
    residual = region.C.copy()
    value = np.zeros(len(region))
    basis = np.empty(r, dtype=int)
    frame = np.empty((r, r))
    means = np.empty(r)
    for k in range(r):
        sd = np.sqrt(np.einsum("ij,ij->i", residual, residual))
        if sd.max() < _DEPENDENT:
            return None
        rows = np.flatnonzero(sd > 1e-3 * sd.max())  # a nearly dependent row is a poor pivot
        low = (region.lb - value)[rows] / sd[rows]
        high = (region.ub - value)[rows] / sd[rows]
        best = normal.log_probability(low, high).argmin()
        basis[k] = rows[best]
        means[k] = normal.moments(low[[best]], high[[best]])[0][0]
        axis = residual[basis[k]] - (frame[:k] @ residual[basis[k]]) @ frame[:k]
        frame[k] = axis / np.linalg.norm(axis)
        loading = residual @ frame[k]
        value += loading * means[k]
        residual = dger(-1.0, frame[k], loading, a=residual.T, overwrite_a=True).T
        residual[basis[k]] = 0.0
    return _Ordering(basis, frame, means)


def _saddle_point(M: Array, low: Array, high: Array, centre: Array) -> _Saddle | None:
    """Find the saddle point, starting from these centres.

    The unknown is the centre t of each row's normal before it is cut. With y(t) the mean after the
    cut and x = M^-1 y, the saddle maximises ``sum((y - t)^2 / 2 + log mass(t)) - |x|^2 / 2``, which
    is concave in y. Every t gives a feasible y, so Newton's method needs no other constraint.
    """
    inverse = solve_triangular(M, np.eye(len(M)), lower=True, unit_diagonal=True)
    precision = inverse.T @ inverse

    def evaluate(t: Array) -> _Trial:
        bias, variance = normal.moments(low - t, high - t)
        x = inverse @ (t + bias)
        log_mass = normal.log_probability(low - t, high - t)
        return _Trial((bias @ bias - x @ x) / 2 + log_mass.sum(), x, bias, variance, log_mass)

    height, x, bias, variance, log_mass = evaluate(centre)
    for _ in range(60):
        gradient = bias - inverse.T @ x
        noise = 1e-9 + 1e-14 * (bias @ bias + x @ x)  # the rounding of the height
        try:
            step = np.linalg.solve(precision * variance + np.diag(1 - variance), gradient)
        except np.linalg.LinAlgError:
            return None
        # A thin row's y hardly moves however wrong t is, so t itself must have settled too.
        settled = np.allclose(centre + step, centre, rtol=_CONVERGED, atol=_CONVERGED)
        if settled and abs(gradient @ (variance * step)) < 1e-13 + 1e-8 * noise:
            return _Saddle(x - bias, x, log_mass)
        for length in 0.5 ** np.arange(30):
            trial = evaluate(centre + length * step)
            if trial.height >= height - noise:
                break
        else:
            return None
        centre = centre + length * step
        height, x, bias, variance, log_mass = trial
    return None
