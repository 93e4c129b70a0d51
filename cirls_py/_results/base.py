"""What results in memory and on Dask share: all that needs only the estimate and its law."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.stats.contrast import ContrastResults

from .._inference.intervals.registry import checked_method
from .._inference.uncertainty import Uncertainty
from .._saving.states import stamped, unstamped
from .._utils.typing import Array
from .contrasts import Contrasts, read_hypotheses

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
        """The signed normal (or t) deviates of `pvalues`; far from bounds, ``params / bse``."""
        return self._label(self._uncertainty.coefficient_deviates(self.use_t))

    @cached_property
    def pvalues(self) -> Any:
        """The least alpha at which each coefficient's interval excludes zero."""
        return self._uncertainty.reference(self.use_t).pvalue(self.tvalues)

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

    def t_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_t: bool | None = None,
        *,
        method: str | None = None,
    ) -> Any:
        """Test linear hypotheses one at a time, by the profile test.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            Rows R, a pair (R, q), or text such as ``"a - b = 1, c"``.
        cov_p : array_like, optional
            A covariance for a Wald test, which is refused under inequalities.
        use_t : bool, optional
            By default the fit's.
        method : str, optional
            As in `conf_int`, for the p-values and the intervals.

        Returns
        -------
        ContrastResults
            With `effect`, `sd`, `pvalue` and ``conf_int(alpha, method)``.
        """
        rows, values = read_hypotheses(r_matrix, self._names)
        if cov_p is not None:
            self._refuse_inequalities("A Wald test with cov_p", "Give cov_type to fit().")
            return GLMResults.t_test(self, (rows, values), cov_p=np.asarray(cov_p), use_t=use_t)
        use_t = self.use_t if use_t is None else use_t
        return Contrasts(self._uncertainty, rows, values, use_t, checked_method(method))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
        *,
        method: str | None = None,
    ) -> Any:
        """Test linear hypotheses jointly, by the profile test; far from all bounds it is Wald's.

        The arguments are statsmodels', and `method` as in `conf_int`. Under inequalities `cov_p`,
        `invcov` and `df_constraints` are refused. The statistic is always a scalar.
        """
        rows, values = read_hypotheses(r_matrix, self._names)
        if any(argument is not None for argument in (cov_p, invcov, df_constraints)):
            self._refuse_inequalities("A Wald test of your own", "Give cov_type to fit().")
            return GLMResults.wald_test(
                self, (rows, values), cov_p, invcov, use_f, df_constraints, True
            )
        use_f = self.use_t if use_f is None else use_f
        statistic, k = self._uncertainty.joint_test(rows, values, use_f, method)
        if use_f:
            return ContrastResults(F=statistic / k, df_denom=self._uncertainty.df(True), df_num=k)
        return ContrastResults(statistic=statistic, df_denom=k, distribution="chi2")

    def constraint_table(self) -> pd.DataFrame:
        """Return one row a constraint: its label, bounds, value, whether it binds, multiplier."""
        polyhedron, estimate = self._uncertainty.polyhedron, self._uncertainty.estimate
        rows = range(len(polyhedron))
        return pd.DataFrame({"label": list(map(polyhedron.label, rows))}).assign(
            lb=polyhedron.lb,
            ub=polyhedron.ub,
            value=polyhedron.C @ estimate.params,
            active=np.isin(rows, estimate.active),
            lagrange=estimate.lagrange,
        )

    @property
    def _names(self) -> list[str]:
        return list(self._uncertainty.polyhedron.names)

    def _label(self, values: Array) -> Any:
        """Label values by coefficient; in memory that is left to statsmodels' wrapper."""
        return values

    def _expand(self) -> None:
        """Do nothing. Tests and predictions saved in formats 1 and 2 look up this name."""

    def _refuse_inequalities(self, what: str, remedy: str) -> None:
        if self._uncertainty.has_inequalities:
            raise NotImplementedError(
                f"{what} is not available under inequality constraints, because it takes the "
                f"estimate to be normal. {remedy}"
            )

    def __getstate__(self) -> dict[str, Any]:
        state = stamped(vars(self), without=("bse", "tvalues", "pvalues"))
        return state | {"_uncertainty": self._uncertainty.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unstamped(state))
        earlier = {
            "scale_rule": state.get("_scale_rule", "x2"),
            "sandwich": state.get("_sandwich"),
            "penalty": state.get("_penalty"),
        }
        self._uncertainty = Uncertainty.restored(earlier | state["_uncertainty"], None)
