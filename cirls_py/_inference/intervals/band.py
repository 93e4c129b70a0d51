"""Simultaneous bands: the unconstrained max-|z| band, intersected with the constraints."""

from contextlib import suppress

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.errors import ConstraintError
from ..._utils.linalg import row_space
from ..._utils.progress import progress
from ..._utils.typing import Array
from ..functionals import row_lengths
from .quadratic import QuadraticProfile
from .reference import Reference

# These many draws put the level of a 95% band within 0.15 of a point (one standard error).
_BATCHES, _BATCH = 10, 2000
_FEWEST_EXCEEDANCES = 20


def max_deviate(roots: Array, alpha: float, reference: Reference, seed: int) -> float:
    """Return the upper `alpha` quantile of the largest standardised ``|roots @ z|``."""
    sidak = reference.quantile(-np.expm1(np.log1p(-alpha) / len(roots)))
    if alpha * _BATCHES * _BATCH < _FEWEST_EXCEEDANCES:
        return sidak
    unit = roots / row_lengths(roots)[:, None]
    unit, rng = unit @ row_space(unit)[0], np.random.default_rng(seed)
    if unit.shape[1] == 1:
        return reference.quantile(alpha)
    draws = (unit @ rng.standard_normal((unit.shape[1], _BATCH)) for _ in range(_BATCHES))
    largest = np.concatenate([np.abs(values).max(axis=0) for values in draws])
    if reference.df is not None:
        largest /= np.sqrt(rng.chisquare(reference.df, len(largest)) / reference.df)
    return float(np.clip(np.quantile(largest, 1 - alpha), reference.quantile(alpha), sidak))


def tightened(region: Polyhedron, roots: Array, deviate: float) -> Array:
    """Return the range of each ``roots @ z`` over the z of the region that lie in the band.

    The region restricts the first coordinates of z. If it misses the band, the band is returned.
    """
    sd = row_lengths(roots)
    unit, ends = roots / sd[:, None], np.tile([-deviate, deviate], (len(roots), 1))
    C = np.pad(region.C, ((0, 0), (0, roots.shape[1] - region.C.shape[1])))
    span = row_space(np.vstack([C, unit]))[0]
    # Constraints that share no direction with the rows can be met wherever the rows are.
    if span.shape[1] == region.C.shape[1] + row_space(unit)[0].shape[1]:
        return ends * sd[:, None]
    C, unit = C @ span, unit @ span
    # An edge of the band is kept if the nearest point on it, which is in the band, is feasible.
    values = ends[:, :, None] * (unit @ C.T)[:, None]
    pending = np.argwhere(((values < region.lb) | (values > region.ub)).any(axis=2))
    with suppress(ConstraintError), progress(len(pending), "Tightening the band", "limit") as bar:
        profile = QuadraticProfile(
            Polyhedron(C, region.lb, region.ub).stack(Polyhedron(unit, *ends.T))
        )
        for row, column in pending:
            side = 2 * column - 1
            reach = profile.extent(side * unit[row]) + side * unit[row] @ profile.first.x
            ends[row, column] = side * min(reach, deviate)
            bar.update()
    return ends * sd[:, None]
