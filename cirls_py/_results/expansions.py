"""Where to expand the likelihood, and the normal approximations that result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from .._fit import irls
from .._fit.domain import edge_counts, softened
from .._fit.estimate import Estimate, Scale, estimate
from .._fit.hessian import Identification
from .._fit.likelihood import Likelihood
from .._inference.approximation import Approximation, conditioned
from .._inference.intervals.simulation import FAR
from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.linalg import row_space
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._backends.registry import find_backend
from ..qp._interior import implied_equalities

# From coefficients and a factor F: the covariance of the total score times F.
Meat = Callable[[Array, Array], Array]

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

    likelihood: Likelihood
    polyhedron: Polyhedron
    constrained: Estimate
    scale: Scale
    meat: Meat | None = None
    df: float | None = None

    @cached_property
    def free_fit(self) -> irls.Fit:
        """The fit without constraints, under the same penalty."""
        start = self.constrained.params if self.constrained.converged else None
        return irls.fit(
            self.likelihood, self._everywhere, irls.Options(find_backend("hinge")), start
        )

    @cached_property
    def free(self) -> Estimate:
        nobs = self.constrained.df_resid + self.constrained.dimension
        return estimate(self.free_fit, self._everywhere, nobs, self.scale)

    @cached_property
    def identification(self) -> Identification:
        return Identification(self.likelihood, self.polyhedron)

    @one_thread_pool()
    def approximation(self, constrained: bool, centred: bool, robust: bool) -> Approximation:
        """Return the law of the unconstrained estimate, or one `centred` on the constrained.

        It is conditioned on the equalities if `constrained`. With equalities alone the
        constrained estimate is itself normal, and its own law is the better one.
        """
        rows = self.polyhedron if constrained else self._everywhere
        held = implied_equalities(rows)[0] != 0 if len(rows) else rows.is_equality
        only_equalities = constrained and bool(held[self.polyhedron.restricts].all())
        centred = centred or only_equalities or not self.polyhedron.restricts.any()
        substitute = "" if centred else self._why_no_free_estimate()
        at = self.constrained if centred or substitute else self.free
        normal = self.expand(at, rows.C[held & rows.restricts], constrained, centred, robust)
        return replace(normal, substitute=substitute)

    def expand(
        self, at: Estimate, equalities: Array, constrained: bool, centred: bool, robust: bool
    ) -> Approximation:
        """Expand at an estimate, with its scale; the centre stays there if `centred`."""
        meat = self.meat if robust else None
        identification = self._identification_for(at, constrained)
        # statsmodels inverts the expected information, but a sandwich's observed one.
        root, target = self._quadratic(identification, at, observed=meat is not None)
        anchor = self.constrained.params if constrained else at.params
        target = target * 0 if centred else target - root @ (anchor - at.params)
        normal = conditioned(
            root, target, anchor, equalities, identification.null, identification.scale
        )
        penalty, factor = self.likelihood.penalty, normal.factor
        shrinkage = factor[:0] if penalty is None else penalty @ factor
        normal = replace(
            normal,
            df=self.df if meat is not None and self.df is not None else at.df_resid,
            dimension=factor.shape[1] - float(np.square(shrinkage).sum()),
        )
        if meat is None or not factor.size:
            return normal.scaled(at.scale)
        middle = meat(at.params, factor)
        if penalty is not None:
            middle = middle + at.scale * shrinkage.T @ shrinkage
        if not (at.df_resid > 1e-8 and np.isfinite(middle).all()):
            return normal.scaled(np.nan)
        sizes, directions = np.linalg.eigh(middle)
        if at is self.constrained and not centred:
            # With no unconstrained estimate, some rows' residuals say nothing of their variance:
            # those of a level with no events are all alike. The model's variance is the floor.
            sizes = np.maximum(sizes, at.scale)
        indefinite = sizes[0] < -1e-8 * abs(sizes[-1])
        if indefinite and constrained:
            warn(_INDEFINITE_SANDWICH)
        if sizes[-1] <= 0:
            return normal.scaled(0.0)
        spread = directions * np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
        if constrained and not indefinite:
            self._check_sandwich(normal, spread, sizes[-1] ** 0.5)
        return replace(normal, factor=factor @ spread, scale=at.scale)

    def _quadratic(
        self, identification: Identification, at: Estimate, observed: bool
    ) -> tuple[Array, Array]:
        """Return the curvature's root at an estimate, and the whitened step to the centre."""
        if not edge_counts(self.likelihood, at.params)[0]:
            return identification.at(at.params, observed)[:2]
        root = identification.enlarged(softened(self.likelihood)).at(at.params, observed=True).root
        # Part of the score presses on the edge, past which the centre must not go. The rest
        # presses on the constraints.
        score = -at.lagrange @ self.polyhedron.C[: len(at.lagrange)]
        return root, solve_triangular(root, score, trans="T")

    @cached_property
    def _everywhere(self) -> Polyhedron:
        return self.polyhedron.take(np.zeros(len(self.polyhedron), dtype=bool))

    def _identification_for(self, at: Estimate, constrained: bool) -> Identification:
        if constrained and (at is self.constrained or self.free_fit.identification.null.size):
            return self.identification
        return self.free_fit.identification

    def _why_no_free_estimate(self) -> str:
        fit, free = self.free_fit, self.free
        if fit.separation_direction is not None:
            return "separation"
        if fit.on_edge:
            return "it is on the edge of the link's domain"
        if not fit.converged:
            return "it did not converge"
        if free.df_resid < 1e-8 and (isinstance(self.scale, str) or self.meat is not None):
            return "the model is saturated"
        if isinstance(self.scale, str) and free.scale < 1e-16 * self.constrained.scale:
            return "it fits the data exactly"
        return ""

    def _check_sandwich(self, normal: Approximation, spread: Array, largest: float) -> None:
        rows = self.polyhedron.C[self.polyhedron.restricts]
        basis = row_space(rows[~normal.fixes(rows)] @ normal.factor)[0]
        if basis.size and np.linalg.svd(basis.T @ spread, compute_uv=False)[-1] < 1e-5 * largest:
            warn(_SINGULAR_SANDWICH)
        elif self.df is not None and self.df + 1 < 2 * basis.shape[1]:
            around = self.polyhedron.take(self.polyhedron.restricts).shifted(normal.centre)
            sd = np.linalg.norm(rows @ normal.factor @ spread, axis=1)
            if (np.minimum(-around.lb, around.ub) < FAR * sd)[~normal.fixes(rows)].any():
                warn(_FEW_CLUSTERS)
