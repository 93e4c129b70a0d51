"""The methods on uncertainty that only results fitted in memory have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._constraints import ModelTerms
from .._inference import binding
from .._utils.errors import listing, warn
from .._utils.typing import Array
from .base import InferenceMixin
from .margins import Margins, warn_of_tied_columns


class InferenceResults(InferenceMixin, GLMResults):
    """Replaces each of statsmodels' Wald figures with one that respects the constraints."""

    @property
    def normalized_cov_params(self) -> Array:
        """``cov_params() / scale``."""
        return self._uncertainty.covariance() / (self.scale or 1.0)

    @property
    def cov_params_default(self) -> Array:
        """`cov_params()`, without labels."""
        return self._uncertainty.covariance()

    @property
    def k_constr(self) -> int:
        """The number of equality constraints, as after statsmodels' `fit_constrained`."""
        polyhedron = self._uncertainty.polyhedron
        return int(np.count_nonzero(polyhedron.is_equality & polyhedron.restricts))

    def coef_simu(
        self,
        nsim: int | None = None,
        seed: Any = None,
        *,
        constrained: bool = True,
        center: str = "unconstrained",
    ) -> Any:
        """Draw coefficients from the normal law of their estimate, truncated to the constraints.

        Parameters
        ----------
        nsim : int, optional
            The number of draws; by default the fit's.
        seed : int or Generator, optional
            By default the fit's.
        constrained : bool
            False leaves the law untruncated.
        center : {"unconstrained", "constrained"}
            The estimate whose law is used. "constrained" is the variant of R cirls 0.3.1.

        Returns
        -------
        ndarray or DataFrame
            One draw a row.
        """
        if center not in ("unconstrained", "constrained"):
            raise ValueError(f"center must be 'unconstrained' or 'constrained', not {center!r}.")
        draws = self._uncertainty.draws(nsim, seed, bool(constrained), center == "constrained")
        return pd.DataFrame(draws, columns=self._labels) if self._labels is not None else draws

    def vcov(self, nsim: int | None = None, seed: Any = None, *, constrained: bool = True) -> Any:
        """Return the covariance of `coef_simu`'s draws with these arguments."""
        covariance = self._uncertainty.simulated_covariance(nsim, seed, bool(constrained))
        return self.model.data.wrap_output(covariance, "cov")

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the draws, or of linear combinations, as in statsmodels."""
        if scale is not None:
            self._refuse_inequalities("Another scale", "Give it to fit(scale=...).")
        if cov_p is None:
            factor = 1.0 if scale is None or self.cov_type != "nonrobust" else scale / self.scale
            if r_matrix is not None and column is None:
                rows = np.asarray(r_matrix, dtype=float)
                others = rows if other is None else np.asarray(other, dtype=float)
                found = self._uncertainty.covariance(np.atleast_2d(rows), np.atleast_2d(others))
                return factor * found.reshape(rows.shape[:-1] + others.shape[:-1])
            cov_p = factor * self._uncertainty.covariance()
        return super().cov_params(r_matrix, column, None, cov_p, other)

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
        positions, design = np.arange(len(self.params)), ModelTerms.of(self.model)
        if parm is not None:
            if isinstance(parm, float):
                raise TypeError(f"parm picks coefficients; for a level, write level={parm}.")
            wanted = [parm] if isinstance(parm, str | int | np.integer) else parm
            parts = [design.columns(key) if isinstance(key, str) else [key] for key in wanted]
            positions = positions.take(np.array([j for part in parts for j in part], dtype=int))
        rows = np.eye(len(self.params))[positions]
        unnamed = method is None and self._uncertainty.settings.ci_method is None
        method = "simulation" if unnamed else method
        ends = self._uncertainty.intervals(rows, 1 - level, self.use_t, method, nsim, seed)
        estimates = self.params[positions]
        missed = positions[(estimates < ends[:, 0]) | (estimates > ends[:, 1])]
        if unnamed and len(missed):
            warn(
                "confint gives quantiles of the draws, as R does, and these intervals exclude "
                f"their own estimates: {listing([self._names[j] for j in missed], 5)}. For "
                "confidence intervals use conf_int(), or method='profile'."
            )
        return ends if self._labels is None else pd.DataFrame(ends, index=self._labels[positions])

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Test each term by `wald_test`, with statsmodels' arguments."""
        tests = super().wald_test_terms(*args, **kwargs)
        # statsmodels 0.14 reports the number of rows, whatever the test's degrees of freedom.
        each = (self.wald_test(rows, use_f=False) for _, rows in tests.temp)
        tests.df_constraints = tests.table["df_constraint"] = [test.df_denom for test in each]
        return tests

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects, with intervals that respect the constraints."""
        self.model._all_rows()  # raises if the data were removed
        model = self.model
        if model._has_offset:
            raise NotImplementedError("get_margeff takes no offset; use marginal_effect(name).")
        if (model.var_weights != 1).any() or (model.freq_weights != 1).any():
            warn("The weights are not taken into account by margeff; use marginal_effect(name).")
        warn_of_tied_columns(ModelTerms.of(model))
        return Margins(self, args, kwargs)

    def edf(self, nsim: int | None = None, seed: Any = None) -> binding.DegreesOfFreedom:
        """Count the parameters that the fit spends, and expects to spend.

        Parameters
        ----------
        nsim, seed : optional
            By default the fit's.

        Returns
        -------
        DegreesOfFreedom
            With `udf`, `odf`, `edf` and `actfreq`.
        """
        return binding.degrees_of_freedom(self._uncertainty, nsim, seed)

    def test_constraints(
        self, null: str, nsim: int | None = None, seed: Any = None
    ) -> binding.ConstraintTest:
        """Test the constraints themselves.

        Parameters
        ----------
        null : {"equality", "constraints"}
            That every inequality binds, against the constrained model; or that the constraints
            hold, against the unconstrained model.
        nsim, seed : optional
            For the simulated chi-bar-square weights; by default the fit's.

        Returns
        -------
        ConstraintTest
            With `statistic`, `pvalue` and `weights`.
        """
        return binding.test_constraints(self._uncertainty, null, self.use_t, nsim, seed)

    @property
    def _labels(self) -> pd.Index | None:
        return getattr(self.model.data.wrap_output(self.params, "columns"), "index", None)
