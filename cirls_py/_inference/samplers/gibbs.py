"""Many parallel Gibbs chains, each move a slice-sampling step along a line (Neal 2003).

The slice of a normal density is an interval known in closed form, so nothing is tuned and a distant
centre or a thin slab costs no more than any other region. A move lands near the mirror image of
its start in the feasible part of the slice, which keeps the chain from retracing its steps.
"""

from __future__ import annotations

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from ..._polyhedron import Polyhedron
from ..._utils.progress import Bar, progress
from ..._utils.typing import Array
from .axes import choose_axes

# Work is counted in slacks visited, about two nanoseconds each, never by the clock.
_BUDGET = 6e9
_FIRST_ROUND = 16
# Every face is far from the start, so unlimited first moves would let the first axes take up all
# the slack, which returns only slowly. These limit them, in the ellipsoid's standard deviations.
_OPENING_WINDOWS = (1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 4.0)
# The chains drift if the halves of a run differ by this many standard errors in any direction.
_DRIFT = 5.0
# Stopping just short of a face keeps every slack positive in spite of rounding.
_SHARE_TO_FACE = 1 - 1e-9
# How far from the mirror image a move may land, as a share of its interval.
_JITTER = 0.5
_BLOCK = 32
# There are as many chains as keep the slacks of one move in cache.
_CACHED_SLACKS = 32_000
_FEWEST_CHAINS = 100
_MOST_CHAINS = 400
_LEAST_DIVISOR = 1e-200  # keeps a divisor positive


class ChainDraws(NamedTuple):
    """The draws, their least effective size, and whether the chains forgot their start."""

    points: Array
    effective_size: float
    settled: bool


class _Run(NamedTuple):
    """Successive states of all the chains, and whether their distribution stayed the same.

    Autocorrelation times are in states: the longest of any linear functional that is monitored,
    and the longest of anything, including the sums that only show a drift.
    """

    states: Array
    linear_time: float
    longest_time: float
    steady: bool


def gibbs_draws(
    region: Polyhedron, nsim: int, rng: np.random.Generator, monitor: Array
) -> ChainDraws:
    """Warm the chains up, then keep about one state in each autocorrelation time."""
    with progress(len(_OPENING_WINDOWS), "Drawing coefficients", "sweep") as bar:
        chains = _Chains(region, rng, monitor)
        affordable = _BUDGET / chains.sweep_cost
        for window in _OPENING_WINDOWS:
            chains.sweep(window)
            bar.update()
        # Warm up in rounds of doubling length, until one is steady for several correlation times.
        sweeps = _FIRST_ROUND
        while True:
            thin = max(1, sweeps // 32)
            run = chains.run(sweeps // thin, thin, bar)
            settled = run.steady and sweeps >= 4 * thin * run.longest_time
            if settled or sweeps >= max(affordable / 3, 64):
                break
            sweeps *= 2
        length = ceil(nsim / chains.count)
        most_thin = affordable * max(1, nsim / 1e4) / length
        thin = max(1, int(min(ceil(thin * run.linear_time), most_thin)))
        run = chains.run(length, thin, bar)
        if settled and not run.steady:  # a longer run can see a drift that the warm-up could not
            run = chains.run(length, thin, bar)
    positions = run.states.transpose(0, 2, 1).reshape(-1, len(chains.axes))[:nsim]
    points = chains.centre + positions @ chains.axes.T
    return ChainDraws(points, nsim / max(run.linear_time, 1.0), settled and run.steady)


class _Chains:
    """The points ``centre + axes @ position``, a column of `position` for each chain."""

    def __init__(self, region: Polyhedron, rng: np.random.Generator, monitor: Array) -> None:
        A, b, _ = region.half_spaces()
        chosen = choose_axes(A, b)
        self.centre = chosen.centre
        self._spread = np.linalg.norm(chosen.directions, axis=0)
        self.axes = chosen.directions / self._spread
        self._rng = rng
        self._monitor = monitor[monitor.any(axis=1)] @ self.axes
        self._faces = chosen.faces
        self._rates = self.axes.T @ A[chosen.order].T
        self._crossed_rates = [rates[faces] for rates, faces in zip(self._rates, self._faces)]
        self._central_slack = (A @ self.centre - b)[chosen.order]
        self._gram = self.axes.T @ self.axes
        self._offset = self.centre @ self.axes
        mean_faces = np.mean([len(rates) for rates in self._crossed_rates])
        self.count = int(np.clip(_CACHED_SLACKS // mean_faces, _FEWEST_CHAINS, _MOST_CHAINS))
        self.position = np.zeros((len(self.axes), self.count))
        self.sweep_cost = self.count * chosen.cost

    def run(self, length: int, thin: int, bar: Bar) -> _Run:
        """Keep `length` states, `thin` sweeps apart.

        The chains are independent, so the spread of their means measures the error with no model
        of the autocorrelation. Each quantity's distance from its mean is watched too, since
        mirrored moves help a mean more than a spread.
        """
        bar.total = bar.n + length * thin
        states = np.empty((length, *self.position.shape))
        origin = self._monitored().mean(axis=1)
        halves = np.zeros((2, 2 * len(origin), self.count))
        squares = np.zeros(2 * len(origin))
        for index in range(length):
            for _ in range(thin):
                self.sweep()
                bar.update()
            states[index] = self.position
            monitored = self._monitored() - origin[:, None]
            monitored = np.concatenate([monitored, np.abs(monitored)])
            halves[2 * index // length] += monitored
            squares += np.einsum("ij,ij->i", monitored, monitored) / self.count
        if length == 1:
            return _Run(states, 1.0, 1.0, steady=True)
        means = halves.sum(axis=0) / length
        variance = np.maximum(squares / length - means.mean(axis=1) ** 2, _LEAST_DIVISOR)
        change = halves[1] / (length // 2) - halves[0] / (length - length // 2)
        steady = np.abs(change.mean(axis=1)) <= _DRIFT * change.std(axis=1) / np.sqrt(self.count)
        times = (length * means.var(axis=1, ddof=1) / variance).reshape(2, -1)
        return _Run(states, float(times[:, :-2].max()), float(times.max()), bool(steady.all()))

    def sweep(self, window: float | None = None) -> None:
        """Move every chain once along each axis, within a randomly placed window if given."""
        slack = self._slack()
        work = np.empty((len(slack) + 2, self.count))
        for first in range(0, len(self.axes), _BLOCK):
            block = slice(first, first + _BLOCK)
            components = self._gram[block] @ self.position + self._offset[block, None]
            depths = 2 * self._rng.standard_exponential(components.shape) + _LEAST_DIVISOR
            jitters = self._rng.uniform(-_JITTER, _JITTER, components.shape)
            moves = np.empty_like(components)
            for j, faces in enumerate(self._faces[block]):
                k = first + j
                rates = self._crossed_rates[k]
                crossed = slack[faces]
                here = components[j] + self._gram[k, first:k] @ moves[:j]
                back, ahead = _room(here, depths[j], rates, crossed, work)
                if window is not None:
                    width = window * self._spread[k]
                    behind = width * self._rng.random(self.count)
                    back = np.minimum(back, behind)
                    ahead = np.minimum(ahead, width - behind)
                length = back + ahead
                reflected = np.abs(ahead + length * jitters[j])
                moves[j] = (np.minimum(reflected, 2 * length - reflected) - back) * _SHARE_TO_FACE
                dger(1.0, moves[j], rates, a=crossed.T, overwrite_a=True)
                if not isinstance(faces, slice):  # `crossed` is then a copy
                    slack[faces] = crossed
            self.position[block] += moves

    def _slack(self) -> Array:
        return np.maximum(
            self._rates.T @ self.position + self._central_slack[:, None], _LEAST_DIVISOR
        )

    def _monitored(self) -> Array:
        """Return the monitored directions, the axes, and two sums that show a shared drift."""
        radius = ((self.position / self._spread[:, None]) ** 2).sum(axis=0)
        # The constant keeps the logarithm bounded.
        barrier = np.log(self._slack() / self._central_slack[:, None] + 1e-3).sum(axis=0)
        return np.vstack([self._monitor @ self.position, self.position, radius, barrier])


def _room(
    here: Array, depth: Array, rates: Array, slacks: Array, work: Array
) -> tuple[Array, Array]:
    """Return how far back, and ahead, each chain stays feasible and in its slice.

    The slice is ``(here + move)^2 <= here^2 + depth``. Its ends are the moves ``-far`` and
    ``depth / far``, in which nothing cancels. Each row of `closeness` is minus one over a move
    that reaches an end or a face.
    """
    closeness = work[: len(rates) + 2]
    far = np.copysign(np.sqrt(here * here + depth), here) + here
    np.divide(1.0, far, out=closeness[0])
    np.divide(-far, depth, out=closeness[1])
    np.divide(rates[:, None], slacks, out=closeness[2:])
    return 1 / closeness.max(axis=0), -1 / closeness.min(axis=0)
