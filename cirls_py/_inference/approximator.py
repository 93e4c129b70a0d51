"""The part of inference that needs the data: where to expand the likelihood, and what results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import nan, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from .._fit import irls
from .._fit.estimate import NO_DF, Estimate, Scale, estimate, separated_coefficients
from .._fit.freedom import face_factor
from .._fit.hessian import Identification
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._procedure import fit_model
from .._smoothing.penalty import Penalty, Smoothing, with_weights
from .._smoothing.reml import lightened
from .._utils.errors import warn
from .._utils.linalg import EPS, row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._interior import implied_equalities
from .approximation import USUAL, Approximation, Substitute, Variant, conditioned
from .few_events import on_few_events
from .sandwich import Sandwich

# The data contradict the constraints at this p-value, on as many degrees of freedom as rows bind.
CONTRADICTION_LEVEL = 1e-3
# That spoils the expansion if it misses the rise in the deviance by this factor.
_MISJUDGED = 1.25
# An expansion at the constrained estimate is right there, so only a gross contradiction counts.
_GROSS_CONTRADICTION_LEVEL = 1e-13
# Shares of a sandwich's largest eigenvalue: a negative one that is beyond rounding, the floor that
# keeps the factor invertible, and the variance of a direction that is singular.
_NEGATIVE_VARIANCE = -1e-8
_LEAST_VARIANCE = 1e-14
_SINGULAR_VARIANCE = 1e-10

_SINGULAR_SANDWICH = (
    "The robust covariance is singular in the constrained directions, as happens with fewer "
    "clusters than constraints or a level with one observation. Standard errors and joint tests of "
    "the constrained coefficients, and intervals for such a level, may be far too confident."
)
_INDEFINITE_SANDWICH = (
    "The robust covariance gives some combinations of the coefficients a negative variance, as "
    "two-way clustering can with few groups, and these were set to zero. Standard errors, "
    "intervals and tests may be far too confident; cluster on one variable, or use more groups."
)


class FitData(NamedTuple):
    """A fit's penalised likelihood, with the penalties and the weights that it gave them."""

    objective: Penalised
    penalties: Sequence[Penalty] = ()
    smoothing: Sequence[Smoothing] = ()


class Unconstrained(NamedTuple):
    """The fit without constraints, under the same penalty.

    Attributes
    ----------
    covariance, df : ndarray, float
        The sandwich if the fit has one, and its degrees of freedom.
    normalized_covariance : ndarray
        The model's own, at a scale of 1.
    """

    estimate: Estimate
    covariance: Array
    normalized_covariance: Array
    df: float
    fit: irls.Fit


@dataclass(eq=False)
class Approximator:
    """Makes the normal approximations of one fit."""

    data: FitData
    polyhedron: Polyhedron
    estimate: Estimate
    scale_rule: Scale
    sandwich: Sandwich | None

    @cached_property
    def objective_for_intervals(self) -> Penalised:
        """The objective, with a lighter penalty if its weight was chosen."""
        return lightened(*self.data, self.estimate.params, self.scale_rule)

    @cached_property
    def free_fit(self) -> irls.Fit:
        """The fit without constraints, under the same penalty and nuisance parameter."""
        start = self.estimate.params if self.estimate.converged else None
        return irls.fit(self.data.objective, self._no_constraints, start=start)

    @one_thread_pool()
    def unconstrained(self) -> Unconstrained:
        """Return the fit without constraints, in which a nuisance parameter is estimated anew."""
        if self.data.objective.likelihood.nuisance is not None and len(self.polyhedron):
            return self._with_free_nuisance.unconstrained()
        free = self._free_estimate
        identification = self.free_fit.identification
        no_rows = self._no_constraints.C

        def covariance_of(factor: Array) -> Array:
            # statsmodels' pseudo-inverse is the covariance of the shortest optimum.
            null = identification.null
            factor = factor - null @ (np.linalg.pinv(null) @ factor)
            return factor @ factor.T

        normalized = covariance_of(face_factor(identification, free.params, no_rows))
        if self.sandwich is None:
            return Unconstrained(
                free, normalized * free.scale, normalized, free.df_resid, self.free_fit
            )
        normal = self._expanded(free, no_rows, Variant(constrained=False, centred=True))
        robust = covariance_of(normal.factor) if normal.factor.size else normalized * nan
        return Unconstrained(free, robust, normalized, normal.df, self.free_fit)

    def face_factor(self, observed: bool) -> Array:
        """Return a factor of the inverse curvature, with the binding rows held as equalities."""
        binding = self.polyhedron.C[self.estimate.active]
        absolute = self.data.objective.absolute
        if absolute is not None:
            binding = np.concatenate([binding, absolute.zero_rows(self.estimate.params)])
        return face_factor(self._identification, self.estimate.params, binding, observed)

    def equivalent(self, variant: Variant) -> Variant:
        """Return the one name of all the variants that come to the same as this.

        With equalities alone the constrained estimate is itself normal, and is the centre.
        """
        if variant.constrained:
            centred = variant.centred or self._has_equalities_alone
            constrained = True
        else:
            centred = variant.centred or not self.polyhedron.restricts.any()
            constrained = not (self._is_equality.any() or self.free_fit.identification.null.size)
        return Variant(constrained, centred, variant.robust or self.sandwich is None)

    @one_thread_pool()
    def approximation(self, variant: Variant) -> Approximation:
        """Return the normal approximation of a variant that `equivalent` gave."""
        substitute = Substitute.NONE if variant.centred else self._why_no_free_estimate()
        at_free_estimate = not variant.centred and substitute is Substitute.NONE
        at = self._free_estimate if at_free_estimate else self.estimate
        held = self._is_equality & self.polyhedron.restricts & variant.constrained
        equalities = self.polyhedron.C[held]
        normal = replace(self._expanded(at, equalities, variant), substitute=substitute)
        is_reported = variant == Variant(centred=self._has_equalities_alone)
        if is_reported and self.objective_for_intervals is not self.data.objective:
            wider = self._expanded(at, equalities, variant, self.objective_for_intervals)
            normal = replace(normal, for_intervals=replace(wider, substitute=substitute))
        if variant == USUAL:
            return self._with_shortcomings(normal)
        if is_reported and self._is_separated:
            return self._with_shortcomings(replace(normal, substitute=Substitute.SEPARATION))
        return normal

    def _expanded(
        self, at: Estimate, equalities: Array, variant: Variant, lighter: Penalised | None = None
    ) -> Approximation:
        """Expand at an estimate, with its scale; a centred variant keeps its centre there."""
        sandwich = self.sandwich if variant.robust else None
        identification = self._identification_for(variant)
        if lighter is not None:
            identification = identification.carried_to(lighter)
        # statsmodels inverts the expected information, but a sandwich's observed one.
        root, step = self._quadratic(identification, at, observed=sandwich is not None)
        anchor = self.estimate.params if variant.constrained else at.params
        step = np.zeros_like(step) if variant.centred else step - root @ (anchor - at.params)
        normal = conditioned(
            root, step, anchor, equalities, identification.null, identification.scale
        )
        penalty = identification.objective.penalty
        shrinkage = normal.factor[:0] if penalty is None else penalty @ normal.factor
        normal = replace(
            normal,
            df=at.df_resid if sandwich is None or sandwich.df is None else sandwich.df,
            dimension=normal.factor.shape[1] - float(np.square(shrinkage).sum()),
            robust=sandwich is not None,
        )
        if sandwich is None or not normal.factor.size:
            return normal.scaled(at.scale)
        return self._sandwiched(normal, identification.objective, at, shrinkage, variant)

    def _quadratic(
        self, identification: Identification, at: Estimate, observed: bool
    ) -> tuple[Array, Array]:
        """Return the curvature's root at an estimate, and the whitened step to the centre."""
        objective = identification.objective
        if not objective.likelihood.edge_counts(at.params).finite:
            hessian = identification.at(at.params, observed)
            return hessian.root, hessian.target
        softer = identification.carried_to(objective.on(objective.likelihood.softened()))
        root = softer.at(at.params, observed=True).root
        # Only the constraints' share of the score moves the centre, which must stay in the domain.
        score = -at.lagrange @ self.polyhedron.C[: len(at.lagrange)]
        return root, solve_triangular(root, score, trans="T")

    def _sandwiched(
        self,
        normal: Approximation,
        objective: Penalised,
        at: Estimate,
        shrinkage: Array,
        variant: Variant,
    ) -> Approximation:
        """Give an approximation of unit scale the robust covariance; a penalty acts as a prior."""
        assert self.sandwich is not None
        if self.sandwich.needs_residuals and not at.df_resid > NO_DF:
            return normal.scaled(nan)
        rows = self.polyhedron.C[self.polyhedron.restricts]
        constrained = row_space(rows[~normal.fixes(rows)] @ normal.factor)[0]
        meat = self.sandwich.meat(objective, at.params, normal, constrained, self.polyhedron.names)
        middle = meat.matrix + at.scale * shrinkage.T @ shrinkage
        if not np.isfinite(middle).all():
            return normal.scaled(nan)
        variances, directions = np.linalg.eigh(middle)
        if at is self.estimate and not variant.centred:
            # With no unconstrained estimate, some rows' residuals say nothing of their variance:
            # those of a level with no events are all alike. The model's variance is the floor.
            variances = np.maximum(variances, at.scale)
        largest = variances[-1]
        indefinite = variances[0] < _NEGATIVE_VARIANCE * abs(largest)
        if indefinite and variant.constrained:
            warn(_INDEFINITE_SANDWICH)
        if largest <= 0:
            return normal.scaled(0.0)
        spread = directions * np.sqrt(np.maximum(variances, _LEAST_VARIANCE * largest))
        if variant.constrained and constrained.size and not indefinite:
            least = np.linalg.svd(constrained.T @ spread, compute_uv=False)[-1]
            if least < sqrt(_SINGULAR_VARIANCE * largest):
                warn(_SINGULAR_SANDWICH)
        return replace(
            normal, factor=normal.factor @ spread, scale=at.scale, wishart_df=meat.wishart_df
        )

    def _with_shortcomings(self, normal: Approximation) -> Approximation:
        """Record where the quadratic is a poor stand-in for the likelihood."""
        objective = self.data.objective
        if objective.likelihood.quadratic:
            return normal
        poor = on_few_events(objective, self.polyhedron, self.estimate, normal)
        poor |= separated_coefficients(self.free_fit)
        return replace(
            normal,
            contradicted=self._is_contradicted(normal),
            poorly_approximated=tuple(np.flatnonzero(poor).tolist()),
            rows=objective.likelihood.count,
        )

    def _is_contradicted(self, normal: Approximation) -> bool:
        binding = len(self.estimate.active)
        if not (binding and self.estimate.converged and normal.scale > 0):
            return False
        free = self.free_fit
        rise = self.data.objective.deviance(self.estimate.params) - free.deviance
        if normal.substitute is not Substitute.NONE:
            return bool(rise > normal.scale * special.chdtri(binding, _GROSS_CONTRADICTION_LEVEL))
        if not rise > normal.scale * special.chdtri(binding, CONTRADICTION_LEVEL):
            return False
        root = free.identification.at(free.params).root
        quadratic_rise = np.square(root @ (self.estimate.params - free.params)).sum()
        return not 1 / _MISJUDGED < quadratic_rise / rise < _MISJUDGED

    def _why_no_free_estimate(self) -> Substitute:
        fit = self.free_fit
        if fit.separation_direction is not None:
            return Substitute.SEPARATION
        if fit.on_edge:
            return Substitute.EDGE
        if not fit.converged:
            return Substitute.NOT_CONVERGED
        free = self._free_estimate
        estimates_scale = isinstance(self.scale_rule, str)
        estimates_meat = self.sandwich is not None and self.sandwich.needs_residuals
        if free.df_resid < NO_DF and (estimates_scale or estimates_meat):
            return Substitute.SATURATED
        if estimates_scale and free.scale < EPS * self.estimate.scale:
            return Substitute.EXACT_FIT
        return Substitute.NONE

    def _identification_for(self, variant: Variant) -> Identification:
        """Return the free fit's if it is needed anyway and serves: another costs a pass."""
        if not variant.constrained:
            return self.free_fit.identification
        if variant.centred or self.free_fit.identification.null.size:
            return self._identification
        if self._is_equality.any() and self._why_no_free_estimate() is not Substitute.NONE:
            return self._identification
        return self.free_fit.identification

    @cached_property
    def _with_free_nuisance(self) -> Approximator:
        objective, penalties, smoothing = self.data
        fixed = with_weights(penalties, smoothing)
        if objective.absolute is not None:
            rows, weights = objective.absolute
            fixed.append(Penalty("", rows * weights[:, None], 1.0, absolute=True))
        outcome = fit_model(
            objective.likelihood,
            self._no_constraints,
            fixed,
            irls.DEFAULT_OPTIONS,
            None,
            self.scale_rule,
        )
        data = FitData(outcome.objective)
        return replace(self, data=data, polyhedron=self._no_constraints, estimate=outcome.estimate)

    @cached_property
    def _identification(self) -> Identification:
        return Identification(self.data.objective, self.polyhedron.opened())

    @cached_property
    def _free_estimate(self) -> Estimate:
        return estimate(self.free_fit, self._no_constraints, self.scale_rule)

    @cached_property
    def _is_equality(self) -> Array:
        """Which rows are equalities, written or implied, wherever any turning points lie."""
        rows = self.polyhedron.opened()
        return implied_equalities(rows)[0] != 0 if len(rows) else rows.is_equality

    @property
    def _is_separated(self) -> bool:
        return not self.estimate.converged and self.free_fit.separation_direction is not None

    @property
    def _has_equalities_alone(self) -> bool:
        return bool(self._is_equality[self.polyhedron.restricts].all())

    @property
    def _no_constraints(self) -> Polyhedron:
        return self.polyhedron.take(np.arange(0))
