"""The coefficients' standard errors, intervals and draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import listing, warn
from .._utils.typing import Array
from .cache import cached
from .core import ResultsCore


class CoefficientResults(ResultsCore):
    """Replaces each of statsmodels' Wald figures with one that respects the constraints."""

    @cached
    def bse(self) -> Any:
        """The standard deviations of the draws; NaN for an unidentified coefficient."""
        return self._label(self._uncertainty.deviations())

    @cached
    def tvalues(self) -> Any:
        """The signed normal (or t) deviates of `pvalues`; far from bounds, ``params / bse``."""
        return self._label(self._uncertainty.coefficient_deviates(self.use_t))

    @cached
    def pvalues(self) -> Any:
        """The least alpha at which each coefficient's interval excludes zero."""
        reference = self._uncertainty.reference(self.use_t)
        return self._label(reference.pvalue(np.asarray(self.tvalues)))

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> Any:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the level.
        method : {"profile", "likelihood", "simulation"}, optional
            The values that a test accepts, on the quadratic approximation or on the deviance
            itself; or quantiles of the draws, which never cover a value on the boundary. By
            default the fit's `ci_method`, or else the method that the summary names.

        Returns
        -------
        ndarray or DataFrame
            Lower and upper ends, one row a coefficient.

        Examples
        --------
        >>> from cirls_py import ConstrainedGLM
        >>> model = ConstrainedGLM([0.5, 9.0], np.eye(2), constraints="x1 >= 0")
        >>> model.fit(scale=1.0).conf_int().round(2)
        array([[ 0.  ,  2.46],
               [ 7.04, 10.96]])
        """
        return self._label(self._uncertainty.coefficient_intervals(alpha, self.use_t, method))

    def confint(
        self,
        parm: Any = None,
        level: float = 0.95,
        nsim: int | None = None,
        seed: Any = None,
        method: str | None = None,
    ) -> Any:
        """Return `conf_int` under R's name and arguments.

        Parameters
        ----------
        parm : str, int or a list of them, optional
            Coefficients by name or position, or terms by name; by default all.
        level : float
            The confidence level.
        nsim, seed, method : optional
            By default the fit's. If it named no method, "simulation" as in R, with a warning
            where an interval excludes its own estimate.

        Returns
        -------
        ndarray or DataFrame
            Lower and upper ends, one row a coefficient.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        positions = self._positions(parm)
        rows = np.eye(len(self._names))[positions]
        as_in_r = method is None and self._uncertainty.settings.ci_method is None
        if as_in_r:
            method = "simulation"
        limits = self._uncertainty.intervals(rows, 1 - level, self.use_t, method, nsim, seed)
        estimates = self._estimate.params[positions]
        missed = positions[(estimates < limits[:, 0]) | (estimates > limits[:, 1])]
        if as_in_r and len(missed):
            warn(
                "confint gives quantiles of the draws, as R does, and these intervals exclude "
                f"their own estimates: {listing([self._names[j] for j in missed], 5)}. For "
                "confidence intervals use conf_int(), or method='profile'."
            )
        labels = self.model._labels
        return limits if labels is None else pd.DataFrame(limits, index=labels[positions])

    def coef_simu(
        self,
        nsim: int | None = None,
        seed: Any = None,
        *,
        constrained: bool = True,
        center: str = "unconstrained",
    ) -> Any:
        """Draw coefficients from their estimate's normal distribution, within the constraints.

        Under a valley or a peak, each draw has a turning point of its own.

        Parameters
        ----------
        nsim : int, optional
            The number of draws; by default the fit's.
        seed : int or Generator, optional
            By default the fit's.
        constrained : bool
            False leaves the distribution untruncated.
        center : {"unconstrained", "constrained"}
            The estimate whose distribution is used. "constrained" is the variant of R cirls 0.3.1.

        Returns
        -------
        ndarray or DataFrame
            One draw a row.
        """
        if center not in ("unconstrained", "constrained"):
            raise ValueError(f"center must be 'unconstrained' or 'constrained', not {center!r}.")
        draws = self._uncertainty.draws(nsim, seed, bool(constrained), center == "constrained")
        labels = self.model._labels
        return draws if labels is None else pd.DataFrame(draws, columns=labels)

    def vcov(self, nsim: int | None = None, seed: Any = None, *, constrained: bool = True) -> Any:
        """Return the covariance of `coef_simu`'s draws with these arguments."""
        covariance = self._uncertainty.simulated_covariance(nsim, seed, bool(constrained))
        return self._label_square(covariance)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the draws, or of linear combinations, as in statsmodels."""
        if column is not None and not (r_matrix is None and other is None):
            raise ValueError("column cannot be given together with r_matrix or other.")
        if other is not None and r_matrix is None:
            raise ValueError("other needs r_matrix.")
        factor = 1.0
        if scale is not None:
            self._refuse_inequalities("Another scale", "Give it to fit(scale=...).")
            if self.cov_type == "nonrobust":
                factor = scale / self.scale

        if r_matrix is not None:
            rows = np.asarray(r_matrix, dtype=float)
            others = rows if other is None else np.asarray(other, dtype=float)
            if cov_p is not None:
                return rows @ np.asarray(cov_p) @ others.T
            found = self._uncertainty.covariance(np.atleast_2d(rows), np.atleast_2d(others))
            return factor * found.reshape(rows.shape[:-1] + others.shape[:-1])
        covariance = factor * self._uncertainty.covariance() if cov_p is None else np.asarray(cov_p)
        if column is None:
            return self._label_covariance(covariance)
        column = np.asarray(column)
        return covariance[np.ix_(column, column)] if column.ndim else covariance[column, column]

    def _label_covariance(self, values: Array) -> Any:
        return self._label_square(values)

    def _positions(self, parm: Any) -> Array:
        """Return the positions of coefficients given by position, name or term; by default all."""
        positions = np.arange(len(self._names))
        if parm is None:
            return positions
        if isinstance(parm, float):
            raise TypeError(f"parm picks coefficients; for a level, write level={parm}.")
        terms = self.model._terms()
        chosen: list[int | np.integer] = []
        for key in [parm] if isinstance(parm, str | int | np.integer) else parm:
            chosen += terms.columns(key) if isinstance(key, str) else [key]
        return positions.take(np.array(chosen, dtype=int))

    def _refuse_inequalities(self, what: str, remedy: str) -> None:
        if self._uncertainty.has_inequalities:
            raise NotImplementedError(
                f"{what} is not available under inequality constraints, because it takes the "
                f"estimate to be normal. {remedy}"
            )
