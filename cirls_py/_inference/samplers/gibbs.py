"""Many parallel Gibbs chains, each move a slice-sampling step along a line (Neal 2003).

The slice of a normal density is an interval known in closed form, so nothing is tuned and a distant
centre or a thin slab costs no more than any other region. A move lands near the mirror image of
its start in the feasible part of the slice, which keeps the chain from retracing its steps.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.blas import dger

from ..._polyhedron import Polyhedron
from ..._utils.progress import progress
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
_INSIDE = 1 - 1e-9
# How far from the mirror image a move may land, as a share of its interval.
_JITTER = 0.5
_BLOCK = 32
_TINY = 1e-200  # keeps a divisor positive


def gibbs_draws(
    region: Polyhedron, nsim: int, rng: np.random.Generator, monitor: Array
) -> tuple[Array, float, bool]:
    """Return the draws, their least effective size, and whether the chains forgot their start."""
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
            _, autocorrelation_time, steady = chains.run(sweeps // thin, thin, bar)
            settled = steady and sweeps >= 4 * thin * autocorrelation_time
            if settled or sweeps >= max(affordable / 3, 64):
                break
            sweeps *= 2
        length, wanted = -(-nsim // chains.count), np.ceil(thin * autocorrelation_time)
        thin = max(1, int(min(wanted, affordable * max(1, nsim / 1e4) / length)))
        states, autocorrelation_time, steady = chains.run(length, thin, bar)
        if settled and not steady:  # a longer run can see a drift that the warm-up could not
            states, autocorrelation_time, steady = chains.run(length, thin, bar)
    size = nsim / max(autocorrelation_time, 1.0)
    positions = states.transpose(0, 2, 1).reshape(-1, len(chains.axes))[:nsim]
    return chains.centre + positions @ chains.axes.T, size, settled and steady


class _Chains:
    """The points ``centre + axes @ position``, a column of `position` for each chain."""

    def __init__(self, region: Polyhedron, rng: np.random.Generator, monitor: Array) -> None:
        A, b, _ = region.half_spaces()
        axes = choose_axes(A, b)
        self.rng, self.centre = rng, axes.centre
        self.faces = [slice(*ends) for ends in zip(axes.first.tolist(), axes.stop.tolist())]
        self.spread = np.linalg.norm(axes.directions, axis=0)
        self.axes = axes.directions / self.spread
        self.monitor = monitor[monitor.any(axis=1)] @ self.axes
        self.rates, self.slack = self.axes.T @ A[axes.order].T, (A @ self.centre - b)[axes.order]
        self.gram, self.offset = self.axes.T @ self.axes, self.centre @ self.axes
        self.count = int(np.clip(32_000 // (axes.stop - axes.first).mean(), 100, 400))
        self.position = np.zeros((len(self.axes), self.count))
        self.sweep_cost = self.count * axes.cost

    def run(self, length: int, thin: int, bar: Any) -> tuple[Array, float, bool]:
        """Return `length` states, their autocorrelation time, and whether they are steady.

        The chains are independent, so the spread of their means measures the error with no model
        of the autocorrelation. Both answers are for the worst of the monitored quantities and of
        their distances from the mean, since mirrored moves help a mean more than a spread.
        """
        bar.total = bar.n + length * thin
        states, origin = np.empty((length, *self.position.shape)), self._monitored().mean(axis=1)
        halves, squares = np.zeros((2, 2 * len(origin), self.count)), np.zeros(2 * len(origin))
        for index, state in enumerate(states):
            for _ in range(thin):
                self.sweep()
                bar.update()
            state[:], monitored = self.position, self._monitored() - origin[:, None]
            monitored = np.concatenate([monitored, np.abs(monitored)])
            halves[2 * index // length] += monitored
            squares += (monitored**2).mean(axis=1)
        if length == 1:
            return states, 1.0, True
        means = halves.sum(axis=0) / length
        variance = np.maximum(squares / length - means.mean(axis=1) ** 2, _TINY)
        change = halves[1] / (length // 2) - halves[0] / (length - length // 2)
        steady = np.abs(change.mean(axis=1)) <= _DRIFT * change.std(axis=1) / np.sqrt(self.count)
        autocorrelation_time = length * (means.var(axis=1, ddof=1) / variance).max()
        return states, float(autocorrelation_time), bool(steady.all())

    def sweep(self, window: float | None = None) -> None:
        """Move every chain once along each axis, within a randomly placed window if given."""
        slack = self._slack()
        work = np.empty_like(slack)
        for first in range(0, len(self.axes), _BLOCK):
            block = slice(first, first + _BLOCK)
            components = self.gram[block] @ self.position + self.offset[block, None]
            depths = 2 * self.rng.standard_exponential(components.shape) + _TINY
            jitters = self.rng.uniform(-_JITTER, _JITTER, components.shape)
            moves = np.empty_like(components)
            for j, faces in enumerate(self.faces[block]):
                k = first + j
                rate, crossed = self.rates[k, faces], slack[faces]
                closeness = np.divide(rate[:, None], crossed, out=work[: len(rate)])
                back, ahead = _slice(components[j] + self.gram[k, first:k] @ moves[:j], depths[j])
                back = 1 / np.maximum(closeness.max(axis=0), back)
                ahead = 1 / np.maximum(-closeness.min(axis=0), ahead)
                if window is not None:
                    width = window * self.spread[k]
                    behind = width * self.rng.random(self.count)
                    back, ahead = np.minimum(back, behind), np.minimum(ahead, width - behind)
                length = back + ahead
                landing = np.abs(ahead + length * jitters[j])
                moves[j] = (np.minimum(landing, 2 * length - landing) - back) * _INSIDE
                dger(1.0, moves[j], rate, a=crossed.T, overwrite_a=True)
            self.position[block] += moves

    def _slack(self) -> Array:
        return np.maximum(self.rates.T @ self.position + self.slack[:, None], _TINY)

    def _monitored(self) -> Array:
        """Return the monitored directions, the axes, and two sums that show a shared drift."""
        radius = ((self.position / self.spread[:, None]) ** 2).sum(axis=0)
        barrier = np.log(self._slack() / self.slack[:, None] + 1e-3).sum(axis=0)  # kept bounded
        return np.vstack([self.monitor @ self.position, self.position, radius, barrier])


def _slice(here: Array, depth: Array) -> tuple[Array, Array]:
    """Return the inverse of how far back, and ahead, ``(here + move)^2 <= here^2 + depth``."""
    # `outward` is sqrt(here^2 + depth) - |here| without cancellation; inward is 2 |here| further.
    size = np.abs(here)
    outward = depth / (np.sqrt(here * here + depth) + size)
    return 1 / (outward + (size + here)), 1 / (outward + (size - here))
