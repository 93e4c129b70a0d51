"""Inference on the constraints themselves: how many bind on average, and whether they hold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError
from .._utils.linalg import row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..cones._redundancy import check_cmat
from .approximation import Approximation
from .chibar import binding_ranks, chibar_weights, mixture_tail
from .truncated_normal import TruncatedNormal

# Relative to the terms in them: a slack, and a distance between two projections, that are zero.
_TIGHT, _SAME_POINT = 1e-10, 1e-9


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom:
    """Counts of parameters, the scale not among them.

    Attributes
    ----------
    udf, odf, edf : float
        Unconstrained; observed, less the rank that binds; expected, less its mean over draws.
    actfreq : ndarray
        How often each row binds; NaN for a row on unidentified coefficients.
    """

    udf: float
    odf: float
    edf: float
    actfreq: Array


@dataclass(frozen=True, eq=False)
class ConstraintTest:
    """A test whose null law is a mixture of chi-squares, or of betas if the scale is estimated.

    Attributes
    ----------
    statistic : float
        The rise in the squared Mahalanobis distance to the unconstrained estimate.
    pvalue : float
    weights : ndarray
        The mixture's weights on 0, 1, 2, ... degrees of freedom.
    """

    statistic: float
    pvalue: float
    weights: Array


@one_thread_pool()
def expected_dimension(
    law: TruncatedNormal, penalty: Array | None, nsim: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """Project untruncated draws; return the mean parameters spent, and how often rows bind."""
    normal, whole, region = law.normal, law.polyhedron, law.region
    points = rng.standard_normal((nsim, region.C.shape[1]))
    ranks, binds = binding_ranks(region, points)
    spent = normal.factor.shape[1] - ranks.mean()
    if penalty is not None:
        # A binding direction saves only the part of a parameter that the penalty had left.
        shrinkage = penalty @ law.tied / normal.scale**0.5
        sets, counts = np.unique(binds, axis=0, return_counts=True)
        shrunk = [np.square(shrinkage @ row_space(region.C[rows])[0]).sum() for rows in sets]
        spent = normal.dimension - ranks.mean() + counts @ shrunk / nsim
    value, size = whole.C @ law.estimate, np.abs(whole.C) @ np.abs(law.estimate)
    tight = np.minimum(value - whole.lb, whole.ub - value) <= _TIGHT * size
    frequency = np.where(normal.identifies(whole.C), tight, np.nan)
    frequency[law.sources] = binds.mean(axis=0)[: len(law.sources)]
    return float(spent), frequency


@one_thread_pool()
def test_all_bind(
    law: TruncatedNormal, estimated: bool, df: float | None, nsim: int, seed: int
) -> ConstraintTest:
    """Test that every inequality binds; `df` applies unless the scale was `estimated`."""
    if not len(law.region):
        raise ConstraintError("null='equality' tests inequalities, and this model has none.")
    cone, apex = as_cone(law.region)
    if apex is None:
        raise ConstraintError(
            "null='equality' has no meaning here: the inequalities cannot all bind at once, as "
            "with two-sided bounds or a simplex. Test the values that you mean with wald_test."
        )
    weights = chibar_weights(cone, nsim, np.random.default_rng(seed))
    gap, dfs = law.mode.x - apex, np.arange(len(weights))
    statistic = float(gap @ gap) if gap @ gap > _SAME_POINT**2 * (1 + apex @ apex) else 0.0
    if not (estimated and statistic):
        return ConstraintTest(statistic, mixture_tail(statistic, weights, dfs, df), weights)
    # The unconstrained residual sum of squares, in units of the scale, and its degrees of freedom.
    residual = residual_df = law.normal.df
    if law.normal.substitute:
        residual -= law.mode.x @ law.mode.x
        residual_df -= law.mode.rank
    # The share of the null model's residual sum of squares that the constrained model explains.
    share = min(statistic / (residual + apex @ apex), 1.0)
    rest = np.maximum(residual_df + len(apex) - dfs[1:], 1e-12)  # a beta law's shape is positive
    tails = special.betainc(rest / 2, dfs[1:] / 2, 1 - share)
    return ConstraintTest(statistic, float(weights[1:] @ tails), weights)


@one_thread_pool()
def test_all_hold(
    law: TruncatedNormal, unconstrained: Approximation, df: float | None, nsim: int, seed: int
) -> ConstraintTest:
    """Test that the constraints hold, at the point where most of them bind."""
    statistic, count = _test_equalities(law, unconstrained)
    statistic += float(law.mode.x @ law.mode.x)
    cone, apex = as_cone(law.region)
    if apex is None:
        # No one point is least favourable, so the test is conditional on the rank that binds.
        weights = np.eye(law.region.C.shape[1] + 1)[law.mode.rank]
    else:
        weights = chibar_weights(cone, nsim, np.random.default_rng(seed))[::-1]
    weights = np.concatenate([np.zeros(count), weights])
    pvalue = mixture_tail(statistic, weights, np.arange(len(weights)), df)
    return ConstraintTest(statistic, pvalue, weights)


def _test_equalities(law: TruncatedNormal, unconstrained: Approximation) -> tuple[float, int]:
    """Return Wald's statistic and rank for the equalities that do more than identify the model."""
    normal = law.normal
    count = unconstrained.factor.shape[1] - normal.factor.shape[1]
    if count <= 0:
        return 0.0, 0
    rows = normal.fixed_basis.T * normal.units
    overlap = rows / unconstrained.units @ unconstrained.unidentified_basis
    rows = np.linalg.svd(overlap)[0][:, -count:].T @ rows if overlap.size else rows
    gap = rows @ (law.estimate - unconstrained.centre)
    move = np.linalg.lstsq(rows @ unconstrained.factor, gap, rcond=None)[0]
    return float(move @ move), count


def as_cone(region: Polyhedron) -> tuple[Polyhedron, Array | None]:
    """Return the region moved to the origin, and the point at which all rows bind, if any."""
    if not len(region):
        return region, np.zeros(0)
    region = Polyhedron(*check_cmat(region.C, region.lb, region.ub).reduced)
    lower = np.isfinite(region.lb)
    bounds = np.where(lower, region.lb, region.ub)
    apex = np.linalg.lstsq(region.C, bounds, rcond=None)[0]
    missed = np.abs(region.C @ apex - bounds).max() / (1 + np.linalg.norm(apex)) > 10 * _SAME_POINT
    cone = replace(region, lb=np.where(lower, 0.0, -np.inf), ub=np.where(lower, np.inf, 0.0))
    return cone, None if missed or (lower & np.isfinite(region.ub)).any() else apex
