"""Draws of the coefficients, and the covariance that they give."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from .._utils.limits import require_fits
from .._utils.typing import Array
from .functionals import row_lengths
from .samplers.sampling import Draws, sample
from .truncated_normal import FAR, UNTIED, TruncatedNormal

# Beyond the region's dimension, a chain watches only this many coefficients: the most restricted.
_MOST_MONITORED = 100


def require_drawable(nsim: int, width: int) -> None:
    require_fits(nsim, width, f"nsim={nsim:,} draws", "Lower nsim.")


class Simulation:
    """Only the directions that a nearby constraint restricts are simulated; the rest are exact."""

    def __init__(self, law: TruncatedNormal, nsim: int, seed: int) -> None:
        require_drawable(nsim, len(law.estimate))
        self.law, self.nsim, self._rng = law, nsim, np.random.default_rng(seed)
        self.needed = law.clearance < FAR
        if self.needed:
            self.tied, self.free = law.tied, law.free
            tied, free = row_lengths(law.tied), row_lengths(law.free)
            varying = np.flatnonzero(tied > UNTIED * free)
            most_tied = np.argsort(free[varying] / tied[varying], kind="stable")
            monitored = np.sort(varying[most_tied[: len(law.region.C.T) + _MOST_MONITORED]])
            self.sample = sample(law.region, nsim, self._rng, law.tied[monitored])
        else:
            self.tied, self.free = law.tied[:, :0], law.normal.factor
            self.sample = Draws(np.empty((nsim, 0)), "exact normal draws", nsim)

    @cached_property
    def root(self) -> Array:
        """A matrix whose product with its transpose is the covariance."""
        if not self.needed:
            return self.free
        z = self.sample.points
        spread = np.linalg.qr(z - z.mean(axis=0), mode="r") / max(self.nsim - 1, 1) ** 0.5
        return np.hstack([self.tied @ spread.T, self.free])

    def draws(self, rows: Array | None = None) -> Array:
        """Return draws of the coefficients, or of some functionals, one a column."""
        centre, tied, free = self.law.normal.centre, self.tied, self._axes
        if rows is not None:
            centre, tied, free = rows @ centre, rows @ tied, rows @ free
        return (tied @ self.sample.points.T + free @ self._noise.T + centre[:, None]).T

    @cached_property
    def _axes(self) -> Array:
        """The free directions in a basis set by their covariance, so equal laws draw alike."""
        sd = np.linalg.norm(self.law.normal.factor, axis=1)
        mixing = np.random.default_rng(0).standard_normal(self.free.shape)
        Q, R = np.linalg.qr((self.free / np.where(sd > 0, sd, 1.0)[:, None]).T @ mixing)
        return self.free @ (Q * np.copysign(1.0, R.diagonal()))

    @cached_property
    def _noise(self) -> Array:
        """Normal draws for the free directions, given their exact sample moments.

        The draws' own covariance is then the one reported, and quantiles are less noisy.
        """
        z, count = self.sample.points, self.free.shape[1]
        noise = self._rng.standard_normal((self.nsim, count))
        if not count or self.nsim <= 4 * (z.shape[1] + count + 1):
            return noise
        noise -= noise.mean(axis=0)
        if z.size:
            basis = np.linalg.qr(z - z.mean(axis=0))[0]
            noise -= basis @ (basis.T @ noise)
        root = np.linalg.cholesky(noise.T @ noise / (self.nsim - 1))
        return solve_triangular(root, noise.T, lower=True).T
