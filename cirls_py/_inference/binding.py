"""Inference on the constraints themselves: how many bind on average, and whether they hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import nan, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from .._fit import irls
from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, did_you_mean
from .._utils.linalg import row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..cones._redundancy import check_cmat
from .approximation import Approximation, Substitute, Variant
from .approximator import Approximator
from .chibar import binding_ranks, chibar_weights, mixture_tail
from .intervals.reference import Reference
from .settings import Settings
from .truncated_normal import TIGHT, TruncatedNormal
from .turning import search_draws
from .uncertainty import Uncertainty

_NULLS = ("equality", "constraints")
# Two points are the same if they differ by this share of their length.
_SAME_POINT = 1e-9
# In scaled deviance: how near a separated fit comes to its infimum.
_INFIMUM_GAP = 1e-6
# A sandwich can be inverted if it has this many effective units for each direction.
_UNITS_TO_INVERT = 2
# A draw under a valley or a peak costs a search, so by default there are only this many.
_SEARCHES = 200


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
    """A test whose null distribution is a mixture of chi-squares, or of betas.

    Attributes
    ----------
    statistic : float
        The rise in the squared Mahalanobis distance to the unconstrained estimate.
    pvalue : float
    weights : ndarray
        The mixture's weights on 0, 1, 2, ... degrees of freedom. They are empty if a robust
        covariance is too rough to invert; the statistic is then the largest squared t ratio.
    """

    statistic: float
    pvalue: float
    weights: Array


class _Cone(NamedTuple):
    """A region moved to the origin, and the point at which all its rows bind, if there is one."""

    rows: Polyhedron
    apex: Array | None


class _EqualityTest(NamedTuple):
    """Wald's statistic for the equalities that do more than identify the model, and their rank."""

    statistic: float
    rank: int


@one_thread_pool()
def degrees_of_freedom(uncertainty: Uncertainty, nsim: object, seed: object) -> DegreesOfFreedom:
    """Count the parameters of a fit, and their mean over the projections of untruncated draws."""
    settings = uncertainty.settings_with(nsim, seed)
    penalty = uncertainty.penalty
    # A penalty's shrinkage is measured against the information, not against a sandwich.
    truncated = uncertainty.truncated(
        Variant(robust=penalty is None or uncertainty.sandwich is None)
    )
    normal = truncated.normal
    free = uncertainty.approximation(Variant(constrained=False))
    observed = uncertainty.estimate.dimension
    if uncertainty.polyhedron.turns:
        count = min(settings.nsim, _SEARCHES) if nsim is None else settings.nsim
        found = search_draws(normal, uncertainty.polyhedron, penalty, count, settings.seed)
        return DegreesOfFreedom(free.dimension, observed, found.dimension, found.frequency)

    region = truncated.region
    points = np.random.default_rng(settings.seed).standard_normal(
        (settings.nsim, region.C.shape[1])
    )
    ranks, binds = binding_ranks(region, points)
    expected = normal.factor.shape[1] - ranks.mean()
    if penalty is not None:
        # A binding direction saves only the part of a parameter that the penalty had left.
        shrinkage = penalty @ truncated.tied / sqrt(normal.scale)
        sets, counts = np.unique(binds, axis=0, return_counts=True)
        shrunk = [np.square(shrinkage @ row_space(region.C[rows])[0]).sum() for rows in sets]
        expected = normal.dimension - ranks.mean() + counts @ shrunk / settings.nsim

    whole = uncertainty.polyhedron
    value = whole.C @ truncated.estimate
    size = np.abs(whole.C) @ np.abs(truncated.estimate)
    tight = np.minimum(value - whole.lb, whole.ub - value) <= TIGHT * size
    frequency = np.where(normal.identifies(whole.C), tight, nan)
    frequency[truncated.sources] = binds.mean(axis=0)[: len(truncated.sources)]
    return DegreesOfFreedom(free.dimension, observed, float(expected), frequency)


@one_thread_pool()
def test_constraints(
    uncertainty: Uncertainty, null: object, use_t: bool, nsim: object, seed: object
) -> ConstraintTest:
    """Test that every inequality binds, or that the constraints hold."""
    if null not in _NULLS:
        hint = did_you_mean(str(null), _NULLS)
        raise ValueError(f"null must be 'equality' or 'constraints', not {null!r}.{hint}")
    if null == "equality" and uncertainty.polyhedron.turns:
        raise ConstraintError(
            "null='equality' cannot allow for the search for a turning point. To test that the "
            "effect is flat, use wald_test(results.contrast(name).iloc[1:]), which does."
        )
    # The search can only lower the statistic for the constraints, which errs on the safe side.
    uncertainty = uncertainty.as_fitted
    settings = uncertainty.settings_with(nsim, seed)
    truncated = uncertainty.truncated()
    scale = truncated.normal.scale
    estimates_scale = isinstance(uncertainty.scale_rule, str) and uncertainty.sandwich is None
    df = uncertainty.df(estimates_scale or use_t)
    by_likelihood = uncertainty.default_method(1) == "likelihood"
    if by_likelihood:
        truncated = _at_the_vertex(uncertainty.approximator, truncated)
    elif not uncertainty.estimate.converged:
        uncertainty.warn_if_separated("This test")

    if null == "equality":
        test = _test_all_bind(truncated, estimates_scale, df, settings)
    else:
        free = uncertainty.approximation(Variant(constrained=False))
        if free.substitute is Substitute.SATURATED:
            raise ValueError(
                "The unconstrained model is saturated, which leaves nothing to test the "
                "constraints against. If the scale is known, give it to fit(scale=...)."
            )
        df = None if df is None else free.df
        test = _test_all_hold(truncated, _test_equalities(truncated, free), df, settings)
    if not by_likelihood:
        return test

    approximator = uncertainty.approximator
    deviance = approximator.data.objective.deviance
    other = truncated.estimate if null == "equality" else approximator.free_fit.params
    rise = abs(deviance(other) - deviance(uncertainty.estimate.params)) / scale
    statistic = rise if rise > _INFIMUM_GAP else 0.0
    return ConstraintTest(statistic, mixture_tail(statistic, test.weights, df), test.weights)


def contradiction_pvalue(uncertainty: Uncertainty) -> float:
    """Return a p-value for the inequalities that takes no simulation."""
    uncertainty = uncertainty.as_fitted
    truncated = uncertainty.truncated()
    if truncated.clearance >= 0:
        return 1.0
    if uncertainty.is_marginal:
        return _largest_ratio(-truncated.slacks, truncated.normal).pvalue
    mode = truncated.mode
    return float(Reference().tail(mode.x @ mode.x, max(mode.rank, 1)))


def _test_all_bind(
    truncated: TruncatedNormal, estimates_scale: bool, df: float | None, settings: Settings
) -> ConstraintTest:
    region = truncated.region
    normal = truncated.normal
    if not len(region):
        raise ConstraintError("null='equality' tests inequalities, and this model has none.")
    if _is_too_rough(truncated) and not (np.isfinite(region.lb) & np.isfinite(region.ub)).any():
        # The rows' total finds many small effects, and has half of alpha.
        inward = np.where(np.isfinite(region.lb), 1.0, -1.0)
        total = truncated.slacks.sum() / np.linalg.norm(inward @ region.C)
        return _either(_largest_ratio(truncated.slacks, normal), _largest_ratio(total, normal))
    cone, apex = _as_cone(region)
    if apex is None:
        raise ConstraintError(
            "null='equality' has no meaning here: the inequalities cannot all bind at once, as "
            "with two-sided bounds or a simplex. Test the values that you mean with wald_test."
        )
    weights = chibar_weights(cone, settings.nsim, np.random.default_rng(settings.seed))
    mode = truncated.mode
    statistic = float(np.square(mode.x - apex).sum())
    if statistic <= _SAME_POINT**2 * (1 + apex @ apex):
        return ConstraintTest(0.0, 1.0, weights)
    if not estimates_scale:
        return _referred(statistic, weights, truncated, df)

    # The unconstrained residual sum of squares, in units of the scale, and its degrees of freedom.
    residual = residual_df = normal.df
    if normal.substitute is not Substitute.NONE:
        residual -= mode.x @ mode.x
        residual_df -= mode.rank
    # The share of the null model's residual sum of squares that the constrained model explains.
    share = min(statistic / (residual + apex @ apex), 1.0)
    explained_df = np.arange(1, len(weights))
    rest = np.maximum(residual_df + len(apex) - explained_df, 1e-12)  # a beta's shape is positive
    tails = special.betainc(rest / 2, explained_df / 2, 1 - share)
    return ConstraintTest(statistic, float(weights[1:] @ tails), weights)


def _test_all_hold(
    truncated: TruncatedNormal, equalities: _EqualityTest, df: float | None, settings: Settings
) -> ConstraintTest:
    """Test at the point where most of the constraints bind."""
    if _is_too_rough(truncated):
        test = _largest_ratio(-truncated.slacks, truncated.normal)
        if not equalities.rank:
            return test
        pvalue = float(Reference(df).tail(equalities.statistic, equalities.rank))
        return _either(test, replace(test, statistic=equalities.statistic, pvalue=pvalue))
    mode = truncated.mode
    cone, apex = _as_cone(truncated.region)
    if apex is None:
        # No one point is least favourable, so the test is conditional on the rank that binds.
        weights = np.zeros(len(mode.x) + 1)
        weights[mode.rank] = 1.0
    else:
        weights = chibar_weights(cone, settings.nsim, np.random.default_rng(settings.seed))[::-1]
    weights = np.concatenate([np.zeros(equalities.rank), weights])
    return _referred(equalities.statistic + float(mode.x @ mode.x), weights, truncated, df)


def _referred(
    statistic: float, weights: Array, truncated: TruncatedNormal, df: float | None
) -> ConstraintTest:
    """Refer a statistic to its mixture.

    A sandwich counts as a Wishart matrix, whose inverse costs a degree of freedom for each further
    direction, as in Hotelling's test (Perlman 1969).
    """
    if not (truncated.normal.robust and len(truncated.region)):
        return ConstraintTest(statistic, mixture_tail(statistic, weights, df), weights)
    units = _effective_units(truncated.normal)
    left = units - truncated.region.C.shape[1] + 1
    return ConstraintTest(statistic, mixture_tail(statistic * left / units, weights, left), weights)


def _is_too_rough(truncated: TruncatedNormal) -> bool:
    """Say whether a sandwich has too few effective units to be inverted, or an unknown number."""
    directions = truncated.region.C.shape[1]
    if not (truncated.normal.robust and directions):
        return False
    return not truncated.normal.wishart_df >= _UNITS_TO_INVERT * directions


def _effective_units(normal: Approximation) -> float:
    return float(np.fmin(normal.wishart_df, normal.df))


def _largest_ratio(ratios: Array, normal: Approximation) -> ConstraintTest:
    """Test that no t ratio is positive, by Bonferroni's inequality."""
    largest = max(float(np.max(ratios)), 0.0)
    one_sided = Reference(_effective_units(normal)).pvalue(largest) / 2
    pvalue = min(float(np.size(ratios) * one_sided), 1.0) if largest else 1.0
    return ConstraintTest(largest**2, pvalue, np.empty(0))


def _either(first: ConstraintTest, second: ConstraintTest) -> ConstraintTest:
    """Combine two tests, each at half the level."""
    stronger = min(first, second, key=lambda test: test.pvalue)
    return replace(stronger, pvalue=min(2 * stronger.pvalue, 1.0))


def _test_equalities(truncated: TruncatedNormal, free: Approximation) -> _EqualityTest:
    normal = truncated.normal
    rank = free.factor.shape[1] - normal.factor.shape[1]
    if rank <= 0:
        return _EqualityTest(0.0, 0)
    rows = normal.fixed_basis.T * normal.units
    overlap = rows / free.units @ free.unidentified_basis
    if overlap.size:
        rows = np.linalg.svd(overlap)[0][:, -rank:].T @ rows
    gap = rows @ (truncated.estimate - free.centre)
    move = np.linalg.lstsq(rows @ free.factor, gap, rcond=None)[0]
    return _EqualityTest(float(move @ move), rank)


def _at_the_vertex(approximator: Approximator, truncated: TruncatedNormal) -> TruncatedNormal:
    """Return the approximation about the best fit in which every inequality binds, if all can.

    That point is the null of one test and the least favourable for the other. Its information sets
    the weights; that at a separated estimate would be nearly singular.
    """
    normal = truncated.normal
    apex = _as_cone(truncated.region).apex
    if apex is None or not len(apex):
        return truncated
    inequalities = truncated.polyhedron.C[truncated.sources] / normal.units
    rows = row_space(np.vstack([inequalities, normal.fixed_basis.T]))[0].T * normal.units
    values = rows @ (normal.centre + truncated.tied @ apex)
    params = irls.fit(approximator.data.objective, Polyhedron(rows, values, values)).params
    there = replace(approximator, estimate=replace(approximator.estimate, params=params))
    return TruncatedNormal(there.approximation(Variant(centred=True)), truncated.polyhedron, params)


def _as_cone(region: Polyhedron) -> _Cone:
    if not len(region):
        return _Cone(region, np.zeros(0))
    region = Polyhedron(*check_cmat(region.C, region.lb, region.ub).reduced)
    lower = np.isfinite(region.lb)
    bounds = np.where(lower, region.lb, region.ub)
    cone = replace(region, lb=np.where(lower, 0.0, -np.inf), ub=np.where(lower, np.inf, 0.0))
    apex = np.linalg.lstsq(region.C, bounds, rcond=None)[0]
    missed = np.abs(region.C @ apex - bounds).max() > 10 * _SAME_POINT * (1 + np.linalg.norm(apex))
    two_sided = lower & np.isfinite(region.ub)
    return _Cone(cone, None if missed or two_sided.any() else apex)
