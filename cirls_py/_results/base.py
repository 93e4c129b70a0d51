"""What results in memory and on Dask share: all that needs only the estimate and its law."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._data.saving import stamped, unstamped
from .._utils.typing import Array
from .contrasts import Contrasts, joint_test, ratio, read_hypotheses
from .uncertainty import Uncertainty

TITLE = "Constrained Generalized Linear Model Regression Results"


class InferenceMixin:
    """Standard errors, intervals and tests that respect the constraints."""

    _uncertainty: Uncertainty
    params: Any
    use_t: bool

    def _adopt(self, uncertainty: Uncertainty) -> None:
        """Set the attributes that describe the fit."""
        self._uncertainty, estimate = uncertainty, uncertainty.estimate
        self.scale, self.converged = estimate.scale, estimate.converged
        self.df_model, self.df_resid = estimate.dimension - 1, estimate.df_resid
        self.active_cons, self.lagrange = estimate.active.copy(), estimate.lagrange.copy()
        self.inner_iter = estimate.inner_iter

    @cached_property
    def bse(self) -> Any:
        """The standard deviations of the draws; NaN for an unidentified coefficient."""
        return self._label(self._uncertainty.deviations())

    @cached_property
    def tvalues(self) -> Any:
        """``params / bse``, which is not normal near a constraint; `pvalues` do not use it."""
        return ratio(self.params, self.bse)

    @cached_property
    def pvalues(self) -> Any:
        """The profile test that each coefficient is zero."""
        count = len(self.params)
        return self._label(self._uncertainty.pvalues(np.eye(count), np.zeros(count), self.use_t))

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> Any:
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
        rows = np.eye(len(self.params))
        return self._label(self._uncertainty.intervals(rows, alpha, self.use_t, method))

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
            return GLMResults.t_test(self, (rows, values), cov_p=np.asarray(cov_p), use_t=use_t)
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
            return GLMResults.wald_test(
                self, (rows, values), cov_p, invcov, use_f, df_constraints, True
            )
        return joint_test(self._uncertainty, rows, values, self.use_t if use_f is None else use_f)

    def constraint_table(self) -> pd.DataFrame:
        """Return one row a constraint: its label, bounds, value, whether it binds, multiplier."""
        polyhedron, estimate = self._uncertainty.polyhedron, self._uncertainty.estimate
        rows = range(len(polyhedron))
        table = {
            "label": list(map(polyhedron.label, rows)),
            "lb": polyhedron.lb,
            "ub": polyhedron.ub,
        }
        table |= {"value": polyhedron.C @ estimate.params, "active": np.isin(rows, estimate.active)}
        return pd.DataFrame(table | {"lagrange": estimate.lagrange})

    @property
    def _names(self) -> list[str]:
        return list(self._uncertainty.polyhedron.names)

    def _label(self, values: Array) -> Any:
        """Label values by coefficient; in memory that is left to statsmodels' wrapper."""
        return values

    def _expand(self) -> Any:
        raise NotImplementedError("This needs the data, which these results do not keep.")

    def _refuse_inequalities(self, what: str, remedy: str) -> None:
        polyhedron = self._uncertainty.polyhedron
        if (polyhedron.restricts & ~polyhedron.is_equality).any():
            raise NotImplementedError(
                f"{what} is not available under inequality constraints, because it takes the "
                f"estimate to be normal. {remedy}"
            )

    def __getstate__(self) -> dict[str, Any]:
        state = stamped(vars(self), without=("_expansions", "bse", "tvalues", "pvalues"))
        return state | {"_uncertainty": self._uncertainty.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unstamped(state))
        self._uncertainty = Uncertainty(expansions=self._expand, **state["_uncertainty"])
