"""Draws of the coefficients, and the covariance and intervals that they give."""

from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from ..._utils.limits import require_fits
from ..._utils.typing import Array
from ..samplers.sampling import Draws, sample
from ..truncated_normal import TruncatedNormal

# Beyond this many standard errors, truncation changes no moment in its first ten digits.
FAR = 7.5
_BATCH_NUMBERS = 4_000_000


def require_drawable(nsim: int, width: int) -> None:
    require_fits(nsim, width, f"nsim={nsim:,} draws", "Lower nsim, or use ci_method='profile'.")


class Simulation:
    """Only the directions that a nearby constraint restricts are simulated; the rest are exact."""

    def __init__(self, law: TruncatedNormal, nsim: int, seed: int) -> None:
        require_drawable(nsim, len(law.estimate))
        self.law, self.nsim, self._rng = law, nsim, np.random.default_rng(seed)
        self.needed = law.clearance < FAR
        if self.needed:
            self._tied, self._free = law.tied, law.free
            varying = np.linalg.norm(law.tied, axis=1) > 1e-8 * np.linalg.norm(law.free, axis=1)
            self.sample = sample(law.region, nsim, self._rng, law.tied[varying])
        else:
            self._tied, self._free = law.tied[:, :0], law.normal.factor
            self.sample = Draws(np.empty((nsim, 0)), "exact normal draws", nsim)

    @cached_property
    def root(self) -> Array:
        """A matrix whose product with its transpose is the covariance."""
        if not self.needed:
            return self._free
        z = self.sample.points
        spread = np.linalg.qr(z - z.mean(axis=0), mode="r") / max(self.nsim - 1, 1) ** 0.5
        return np.hstack([self._tied @ spread.T, self._free])

    def draws(self, rows: Array | None = None) -> Array:
        """Return draws of the coefficients, or of some functionals, one a column."""
        centre, tied, free = self.law.normal.centre, self._tied, self._axes
        if rows is not None:
            centre, tied, free = rows @ centre, rows @ tied, rows @ free
        return (tied @ self.sample.points.T + free @ self._noise.T + centre[:, None]).T

    def intervals(self, rows: Array, alpha: float, df: float | None) -> Array:
        """Return equal-tailed intervals, at the level that widens a normal one into Student's."""
        reach = -special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2)
        normal, sd = self.law.normal, np.linalg.norm(rows @ self._free, axis=1)
        ends = (rows @ normal.centre)[:, None] + np.outer(sd, [-reach, reach])
        known, fixed = normal.identifies(rows), normal.fixes(rows)
        truncated = np.linalg.norm(rows @ self._tied, axis=1) > 1e-8 * sd
        pending, size = np.flatnonzero(truncated & known & ~fixed), _BATCH_NUMBERS // self.nsim + 1
        for first in range(0, len(pending), size):
            batch = pending[first : first + size]
            values = self.draws(rows[batch]).T
            ends[batch] = np.quantile(values, special.ndtr([-reach, reach]), axis=1).T
        ends[fixed] = (rows[fixed] @ self.law.estimate)[:, None]
        ends[~known] = np.nan
        return ends

    @cached_property
    def _axes(self) -> Array:
        """The free directions in a basis set by their covariance, so equal laws draw alike."""
        sd = np.linalg.norm(self.law.normal.factor, axis=1)
        mixing = np.random.default_rng(0).standard_normal(self._free.shape)
        Q, R = np.linalg.qr((self._free / np.where(sd > 0, sd, 1.0)[:, None]).T @ mixing)
        return self._free @ (Q * np.copysign(1.0, R.diagonal()))

    @cached_property
    def _noise(self) -> Array:
        """Normal draws for the free directions, given their exact sample moments.

        The draws' own covariance is then the one reported, and quantiles are less noisy.
        """
        z, count = self.sample.points, self._free.shape[1]
        noise = self._rng.standard_normal((self.nsim, count))
        if not count or self.nsim <= 4 * (z.shape[1] + count + 1):
            return noise
        noise -= noise.mean(axis=0)
        if z.size:
            basis = np.linalg.qr(z - z.mean(axis=0))[0]
            noise -= basis @ (basis.T @ noise)
        root = np.linalg.cholesky(noise.T @ noise / (self.nsim - 1))
        return solve_triangular(root, noise.T, lower=True).T
