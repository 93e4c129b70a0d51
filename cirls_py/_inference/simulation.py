"""Draws of the coefficients, and the covariance that they give."""

from functools import cached_property
from math import sqrt

import numpy as np
from scipy.linalg import solve_triangular

from .._utils.limits import require_fits
from .._utils.typing import Array
from .functionals import row_lengths
from .samplers.sampling import Draws, sample
from .truncated_normal import UNTIED, TruncatedNormal

# Beyond the region's dimension, a chain watches only this many coefficients: the most restricted.
_MOST_MONITORED = 100


def require_drawable(nsim: int, width: int) -> None:
    require_fits(nsim, width, f"nsim={nsim:,} draws", "Lower nsim.")


class Simulation:
    """Only the directions that a nearby constraint restricts are simulated; the rest are exact."""

    def __init__(self, truncated: TruncatedNormal, nsim: int, seed: int) -> None:
        require_drawable(nsim, len(truncated.estimate))
        self.truncated = truncated
        self.nsim = nsim
        self._rng = np.random.default_rng(seed)
        self.needed = bool(truncated.near.any())
        if self.needed:
            self.tied = truncated.tied
            self.free = truncated.free
            self.sample = sample(truncated.region, nsim, self._rng, self._monitored())
        else:
            self.tied = truncated.tied[:, :0]
            self.free = truncated.normal.factor
            self.sample = Draws(np.empty((nsim, 0)), "exact normal draws", nsim)

    @cached_property
    def root(self) -> Array:
        """A matrix whose product with its transpose is the covariance."""
        if not self.needed:
            return self.free
        z = self.sample.points
        R = np.asarray(np.linalg.qr(z - z.mean(axis=0), mode="r"))
        spread = R / sqrt(max(self.nsim - 1, 1))
        return np.hstack([self.tied @ spread.T, self.free])

    def draws(self, rows: Array | None = None) -> Array:
        """Return draws of the coefficients, or of some functionals, one a column."""
        parts = [self.truncated.normal.centre, self.tied, self._free_axes]
        centre, tied, free = parts if rows is None else [rows @ part for part in parts]
        return (tied @ self.sample.points.T + free @ self._noise.T + centre[:, None]).T

    def _monitored(self) -> Array:
        """Return the tied parts of the coefficients that the region restricts most."""
        tied = row_lengths(self.tied)
        free = row_lengths(self.free)
        varying = np.flatnonzero(tied > UNTIED * free)
        most_tied = np.argsort(free[varying] / tied[varying], kind="stable")
        return self.tied[np.sort(varying[most_tied[: self.tied.shape[1] + _MOST_MONITORED]])]

    @cached_property
    def _free_axes(self) -> Array:
        """The free directions in a basis that their covariance sets, so equal fits draw alike."""
        sd = row_lengths(self.truncated.normal.factor)
        mixing = np.random.default_rng(0).standard_normal(self.free.shape)
        Q, R = np.linalg.qr((self.free / np.where(sd > 0, sd, 1.0)[:, None]).T @ mixing)
        return self.free @ (Q * np.copysign(1.0, R.diagonal()))

    @cached_property
    def _noise(self) -> Array:
        """Normal draws for the free directions, given their exact sample moments.

        The draws' own covariance is then the one reported, and quantiles are less noisy.
        """
        z = self.sample.points
        count = self.free.shape[1]
        noise = self._rng.standard_normal((self.nsim, count))
        if not count or self.nsim <= 4 * (z.shape[1] + count + 1):
            return noise
        noise -= noise.mean(axis=0)
        if z.size:
            basis = np.linalg.qr(z - z.mean(axis=0))[0]
            noise -= basis @ (basis.T @ noise)
        root = np.linalg.cholesky(noise.T @ noise / (self.nsim - 1))
        return solve_triangular(root, noise.T, lower=True).T
