"""The results' methods that report uncertainty."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._constraints import ModelTerms
from .._inference import binding
from .._utils.errors import did_you_mean
from .._utils.typing import Array
from .contrasts import Contrasts, joint_test, ratio, read_hypotheses
from .uncertainty import Uncertainty


class InferenceResults(GLMResults):
    """Replaces each of statsmodels' Wald figures with one that respects the constraints."""

    _uncertainty: Uncertainty

    @cached_property
    def bse(self) -> Array:
        """The standard deviations of the draws; NaN for an unidentified coefficient."""
        return self._uncertainty.deviations()

    @cached_property
    def tvalues(self) -> Array:
        """``params / bse``, which is not normal near a constraint; `pvalues` do not use it."""
        return ratio(self.params, self.bse)

    @cached_property
    def pvalues(self) -> Array:
        """The profile test that each coefficient is zero."""
        count = len(self.params)
        return self._uncertainty.pvalues(np.eye(count), np.zeros(count), self.use_t)

    @property
    def normalized_cov_params(self) -> Array:
        """``cov_params() / scale``."""
        return self._uncertainty.covariance() / (self.scale or 1.0)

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
        variant = bool(constrained), center == "constrained", True
        draws = self._uncertainty.draws(nsim, seed, variant)
        return pd.DataFrame(draws, columns=self._labels) if self._labels is not None else draws

    def vcov(self, nsim: int | None = None, seed: Any = None, *, constrained: bool = True) -> Any:
        """Return the covariance of `coef_simu`'s draws with these arguments."""
        simulation = self._uncertainty.simulation(nsim, seed, (bool(constrained), False, True))
        return self.model.data.wrap_output(
            self._uncertainty.covariance(None, None, simulation), "cov"
        )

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

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> Array:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the level.
        method : {"simulation", "profile"}, optional
            Quantiles of the draws, or the values that the profile test accepts; by default the
            fit's `ci_method`. Only a profile interval can cover a value on the boundary.

        Returns
        -------
        ndarray or DataFrame
            Lower and upper ends, one row a coefficient.
        """
        return self._uncertainty.intervals(np.eye(len(self.params)), alpha, self.use_t, method)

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
            By default the fit's.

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
        ends = self._uncertainty.intervals(rows, 1 - level, self.use_t, method, nsim, seed)
        return ends if self._labels is None else pd.DataFrame(ends, index=self._labels[positions])

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, by the profile test.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            Rows R, a pair (R, q), or text such as ``"a - b = 1, c"``.
        cov_p : array_like, optional
            A covariance for a Wald test, which is refused under inequalities.
        use_t : bool, optional
            By default the fit's.

        Returns
        -------
        ContrastResults
            With `effect`, `sd`, `pvalue` and ``conf_int(alpha, method)``.
        """
        rows, values = read_hypotheses(r_matrix, self._names)
        if cov_p is not None:
            self._refuse_inequalities("A Wald test with cov_p", "Give cov_type to fit().")
            return super().t_test((rows, values), cov_p=np.asarray(cov_p), use_t=use_t)
        return Contrasts(self._uncertainty, rows, values, self.use_t if use_t is None else use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """Test linear hypotheses jointly, by the profile test; far from all bounds it is Wald's.

        The arguments are statsmodels'. Under inequalities `cov_p`, `invcov` and
        `df_constraints` are refused. The statistic is always a scalar.
        """
        rows, values = read_hypotheses(r_matrix, self._names)
        if any(argument is not None for argument in (cov_p, invcov, df_constraints)):
            self._refuse_inequalities("A Wald test of your own", "Give cov_type to fit().")
            return super().wald_test((rows, values), cov_p, invcov, use_f, df_constraints, True)
        return joint_test(self._uncertainty, rows, values, self.use_t if use_f is None else use_f)

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Test each term by `wald_test`, with statsmodels' arguments."""
        tests = super().wald_test_terms(*args, **kwargs)
        # statsmodels 0.14 reports the number of rows, whatever the test's degrees of freedom.
        each = (self.wald_test(rows, use_f=False) for _, rows in tests.temp)
        tests.df_constraints = tests.table["df_constraint"] = [test.df_denom for test in each]
        return tests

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
        uncertainty = self._uncertainty
        nsim, seed = uncertainty.settings(nsim, seed)
        # A penalty's shrinkage is measured against the information, not against a sandwich.
        law = uncertainty.law((True, False, self._penalty is None or self.cov_type == "nonrobust"))
        expected, frequency = binding.expected_dimension(
            law, self._penalty, nsim, np.random.default_rng(seed)
        )
        free = uncertainty.approximation((False, False, True))
        return binding.DegreesOfFreedom(free.dimension, self.df_model + 1, expected, frequency)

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
        if null not in (nulls := ("equality", "constraints")):
            hint = did_you_mean(str(null), nulls)
            raise ValueError(f"null must be 'equality' or 'constraints', not {null!r}.{hint}")
        uncertainty = self._uncertainty
        law, settings = uncertainty.law(), uncertainty.settings(nsim, seed)
        estimated = isinstance(self._scale_rule, str) and self.cov_type == "nonrobust"
        if null == "equality":
            return binding.test_all_bind(law, estimated, uncertainty.df(self.use_t), *settings)
        free = uncertainty.approximation((False, False, True))
        if free.substitute == "the model is saturated":
            raise ValueError(
                "The unconstrained model is saturated, which leaves nothing to test the "
                "constraints against. If the scale is known, give it to fit(scale=...)."
            )
        df = free.df if estimated or self.use_t else None
        return binding.test_all_hold(law, free, df, *settings)

    @property
    def _names(self) -> list[str]:
        return list(self._uncertainty.polyhedron.names)

    @property
    def _labels(self) -> pd.Index | None:
        return getattr(self.model.data.wrap_output(self.params, "columns"), "index", None)

    def _refuse_inequalities(self, what: str, remedy: str) -> None:
        polyhedron = self._uncertainty.polyhedron
        if (polyhedron.restricts & ~polyhedron.is_equality).any():
            raise NotImplementedError(
                f"{what} is not available under inequality constraints, because it takes the "
                f"estimate to be normal. {remedy}"
            )
