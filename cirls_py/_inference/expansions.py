"""Where to expand the likelihood, and the normal approximations that result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from .._fit import irls
from .._fit.estimate import NO_DF, Estimate, Scale, estimate, separated_coefficients
from .._fit.hessian import Identification
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._smoothing.penalty import Penalty, Smoothing
from .._smoothing.reml import lightened
from .._utils.errors import warn
from .._utils.linalg import EPS, row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._interior import implied_equalities
from .approximation import USUAL, Approximation, Substitute, Variant, conditioned
from .few_events import on_few_events
from .truncated_normal import FAR

# From coefficients and a factor F: the covariance of the total score times F.
Meat = Callable[[Array, Array], Array]

# Relative to a sandwich's largest eigenvalue: a negative one beyond rounding, the floor that keeps
# the factor invertible, and the standard deviation of a direction that is singular.
_NEGATIVE, _FLOOR, _SINGULAR = -1e-8, 1e-14, 1e-5
# The data contradict the constraints at this p-value, on as many degrees of freedom as rows bind.
# That spoils the expansion if it misses the rise in the deviance by this factor.
_CONTRADICTION, _MISJUDGED = 1e-3, 1.25
# An expansion at the constrained estimate is right there, so only a gross contradiction counts.
_GROSS_CONTRADICTION = 1e-13

_SINGULAR_SANDWICH = (
    "The robust covariance is singular in the constrained directions, as happens with fewer "
    "clusters than constraints or a level with one observation. Standard errors, intervals and "
    "tests of the constrained coefficients may be far too confident; try cov_type='nonrobust'."
)
_FEW_CLUSTERS = (
    "There are fewer than two clusters for each constrained direction, too few to estimate their "
    "joint covariance. Intervals and tests near the constraints may be far too confident."
)
_INDEFINITE_SANDWICH = (
    "The robust covariance gives some combinations of the coefficients a negative variance, as "
    "two-way clustering can with few groups, and these were set to zero. Standard errors, "
    "intervals and tests may be far too confident; cluster on one variable, or use more groups."
)


@dataclass(eq=False)
class Expansions:
    """The part of inference that needs the data. `df` overrides the covariance's own."""

    objective: Penalised
    polyhedron: Polyhedron
    estimate: Estimate
    scale: Scale
    penalties: Sequence[Penalty] = ()
    smoothing: Sequence[Smoothing] = ()
    meat: Meat | None = None
    df: float | None = None
    _known: dict[Variant, Approximation] = field(default_factory=dict)

    @cached_property
    def free_fit(self) -> irls.Fit:
        """The fit without constraints, under the same penalty."""
        start = self.estimate.params if self.estimate.converged else None
        return irls.fit(self.objective, self._everywhere, start=start)

    @cached_property
    def free(self) -> Estimate:
        return estimate(self.free_fit, self._everywhere, self.scale)

    @cached_property
    def for_intervals(self) -> Penalised:
        """The likelihood, with a lighter penalty if its weight was chosen."""
        weights = self.penalties, self.smoothing
        return lightened(self.objective, *weights, self.estimate.params, self.scale)

    @cached_property
    def identification(self) -> Identification:
        return Identification(self.objective, self.polyhedron)

    @one_thread_pool()
    def approximation(self, variant: Variant = USUAL) -> Approximation:
        """Return the normal law of the unconstrained estimate, or the variant asked for.

        With equalities alone the constrained estimate is itself normal, and its law is used.
        """
        restricts = self.polyhedron.restricts
        equalities_alone = bool(self._held[restricts].all())
        if equalities_alone if variant.constrained else not restricts.any():
            variant = variant._replace(centred=True)
        # Variants that differ in nothing are one object, to be computed and saved once.
        if not (variant.constrained or self._held.any() or self.free_fit.identification.null.size):
            variant = variant._replace(constrained=True)
        variant = variant._replace(robust=variant.robust or self.meat is None)
        if variant not in self._known:
            substitute = Substitute.NONE if variant.centred else self._why_no_free_estimate()
            at = self.estimate if variant.centred or substitute else self.free
            equalities = self.polyhedron.C[self._held & restricts & variant.constrained]
            normal = replace(self.expand(at, equalities, variant), substitute=substitute)
            reported = variant == Variant(centred=equalities_alone)
            if reported and self.for_intervals is not self.objective:
                wider = self.expand(at, equalities, variant, self.for_intervals)
                normal = replace(normal, for_intervals=replace(wider, substitute=substitute))
            self._known[variant] = self._judged(normal) if variant == USUAL else normal
        return self._known[variant]

    def expand(
        self, at: Estimate, equalities: Array, variant: Variant, lighter: Penalised | None = None
    ) -> Approximation:
        """Expand at an estimate, with its scale; a centred variant keeps its centre there."""
        robust = variant.robust and self.meat is not None
        identification = self._identification_for(at, variant.constrained)
        if lighter is not None:
            identification = identification.carried_to(lighter)
        # statsmodels inverts the expected information, but a sandwich's observed one.
        root, target = self._quadratic(identification, at, observed=robust)
        anchor = self.estimate.params if variant.constrained else at.params
        target = target * 0 if variant.centred else target - root @ (anchor - at.params)
        null, units = identification.null, identification.scale
        normal = conditioned(root, target, anchor, equalities, null, units)
        penalty, factor = identification.objective.penalty, normal.factor
        shrinkage = factor[:0] if penalty is None else penalty @ factor
        dimension = factor.shape[1] - float(np.square(shrinkage).sum())
        df = self.df if robust and self.df is not None else at.df_resid
        normal = replace(normal, df=df, dimension=dimension, robust=robust)
        if robust and factor.size:
            return self._sandwiched(normal, at, shrinkage, variant)
        return normal.scaled(at.scale)

    def _judged(self, normal: Approximation) -> Approximation:
        """Record where the quadratic is a poor stand-in for the likelihood."""
        if self.objective.likelihood.quadratic:
            return normal
        poor = on_few_events(self.objective, self.polyhedron, self.estimate, normal)
        poor |= separated_coefficients(self.free_fit)
        return replace(
            normal,
            contradicted=self._is_contradicted(normal),
            poorly_approximated=tuple(np.flatnonzero(poor).tolist()),
            rows=self.objective.likelihood.count,
        )

    def _is_contradicted(self, normal: Approximation) -> bool:
        if not (len(self.estimate.active) and self.estimate.converged and normal.scale > 0):
            return False
        own, free = self.estimate.params, self.free_fit.params
        rise = self.deviance(own) - self.free_fit.deviance
        level = _GROSS_CONTRADICTION if normal.substitute else _CONTRADICTION
        if not rise > normal.scale * special.chdtri(len(self.estimate.active), level):
            return False
        if normal.substitute:
            return True
        quadratic = np.square(self.free_fit.identification.at(free).root @ (own - free)).sum()
        return not 1 / _MISJUDGED < quadratic / rise < _MISJUDGED

    def deviance(self, params: Array) -> float:
        return self.objective.deviance(params)

    def _sandwiched(
        self, normal: Approximation, at: Estimate, shrinkage: Array, variant: Variant
    ) -> Approximation:
        """Give a law of unit scale the robust covariance, in which a penalty acts as a prior."""
        assert self.meat is not None
        middle = self.meat(at.params, normal.factor)
        if len(shrinkage):
            middle = middle + at.scale * shrinkage.T @ shrinkage
        if not (at.df_resid > NO_DF and np.isfinite(middle).all()):
            return normal.scaled(np.nan)
        sizes, directions = np.linalg.eigh(middle)
        if at is self.estimate and not variant.centred:
            # With no unconstrained estimate, some rows' residuals say nothing of their variance:
            # those of a level with no events are all alike. The model's variance is the floor.
            sizes = np.maximum(sizes, at.scale)
        indefinite = sizes[0] < _NEGATIVE * abs(sizes[-1])
        if indefinite and variant.constrained:
            warn(_INDEFINITE_SANDWICH)
        if sizes[-1] <= 0:
            return normal.scaled(0.0)
        spread = directions * np.sqrt(np.maximum(sizes, _FLOOR * sizes[-1]))
        if variant.constrained and not indefinite:
            self._check_sandwich(normal, spread, _SINGULAR * sizes[-1] ** 0.5)
        return replace(normal, factor=normal.factor @ spread, scale=at.scale)

    def _quadratic(
        self, identification: Identification, at: Estimate, observed: bool
    ) -> tuple[Array, Array]:
        """Return the curvature's root at an estimate, and the whitened step to the centre."""
        if not self.objective.likelihood.edge_counts(at.params).finite:
            return identification.at(at.params, observed)[:2]
        objective = identification.objective
        softer = identification.carried_to(objective.on(objective.likelihood.softened()))
        root = softer.at(at.params, observed=True).root
        # Only the constraints' share of the score moves the centre, which must stay in the domain.
        score = -at.lagrange @ self.polyhedron.C[: len(at.lagrange)]
        return root, solve_triangular(root, score, trans="T")

    @cached_property
    def _held(self) -> Array:
        """Which rows are equalities, written or implied."""
        rows = self.polyhedron
        return implied_equalities(rows)[0] != 0 if len(rows) else rows.is_equality

    @cached_property
    def _everywhere(self) -> Polyhedron:
        return self.polyhedron.take(np.zeros(len(self.polyhedron), dtype=bool))

    def _identification_for(self, at: Estimate, constrained: bool) -> Identification:
        """Return the free fit's where it serves and is at hand: another costs a pass."""
        at_hand = at is not self.estimate or ("free_fit" in vars(self) and not self._held.any())
        if constrained and (not at_hand or self.free_fit.identification.null.size):
            return self.identification
        return self.free_fit.identification

    def _why_no_free_estimate(self) -> Substitute:
        fit, free = self.free_fit, self.free
        if fit.separation_direction is not None:
            return Substitute.SEPARATION
        if fit.on_edge:
            return Substitute.EDGE
        if not fit.converged:
            return Substitute.NOT_CONVERGED
        if free.df_resid < NO_DF and (isinstance(self.scale, str) or self.meat is not None):
            return Substitute.SATURATED
        if isinstance(self.scale, str) and free.scale < EPS * self.estimate.scale:
            return Substitute.EXACT_FIT
        return Substitute.NONE

    def _check_sandwich(self, normal: Approximation, spread: Array, least: float) -> None:
        rows = self.polyhedron.C[self.polyhedron.restricts]
        basis = row_space(rows[~normal.fixes(rows)] @ normal.factor)[0]
        if basis.size and np.linalg.svd(basis.T @ spread, compute_uv=False)[-1] < least:
            warn(_SINGULAR_SANDWICH)
        elif self.df is not None and self.df + 1 < 2 * basis.shape[1]:
            around = self.polyhedron.take(self.polyhedron.restricts).shifted(normal.centre)
            sd = np.linalg.norm(rows @ normal.factor @ spread, axis=1)
            if (np.minimum(-around.lb, around.ub) < FAR * sd)[~normal.fixes(rows)].any():
                warn(_FEW_CLUSTERS)
