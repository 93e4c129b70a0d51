"""The results of a fit on Dask collections, which hold neither the data nor the cluster."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._data.saving import stamped, unstamped
from .._fit.estimate import Estimate
from .._inference.approximation import Approximation
from .._polyhedron import Polyhedron
from .._results import tables
from .._results.contrasts import ratio
from .._results.results import TITLE
from .._results.summary import constraint_table, notes, wrapped
from .._results.uncertainty import USUAL, Uncertainty
from .._utils.typing import Array
from .prediction import Predictor


class DistributedResults:
    """The results of `cirls_py.distributed.fit`, labelled if it was given DataFrames.

    Each member means what it does in `ConstrainedGLMResults`. None reads the data again.

    Attributes
    ----------
    params, bse, tvalues, pvalues : ndarray or Series
    Cmat, lb, ub, active_cons, lagrange : ndarray
    deviance, pearson_chi2, llf, scale, df_model, df_resid : float
    nobs, inner_iter : int
    converged : bool
    family : statsmodels family
    """

    cov_type = "nonrobust"

    def __init__(
        self,
        estimate: Estimate,
        polyhedron: Polyhedron,
        approximation: Approximation,
        *,
        settings: tuple[int, int, str],
        use_t: bool,
        family: Any,
        nobs: int,
        statistics: tuple[float, float, float],
        response: Any,
        columns: list[Any] | None,
        labelled: bool,
    ) -> None:
        self._uncertainty = Uncertainty(
            estimate, polyhedron, _no_data, *settings, {USUAL: approximation}
        )
        self._response, self._columns, self._labelled = response, columns, labelled
        self.family, self.nobs, self.use_t, self.scale = family, nobs, use_t, estimate.scale
        self.deviance, self.pearson_chi2, self.llf = statistics
        self.df_model, self.df_resid = estimate.dimension - 1, estimate.df_resid
        self.converged, self.inner_iter = estimate.converged, estimate.inner_iter
        self.active_cons, self.lagrange = estimate.active.copy(), estimate.lagrange.copy()
        self.Cmat, self.lb, self.ub = (
            polyhedron.C.copy(),
            polyhedron.lb.copy(),
            polyhedron.ub.copy(),
        )

    @property
    def params(self) -> Any:
        """The constrained estimate."""
        return self._label(self._uncertainty.estimate.params.copy())

    @property
    def bse(self) -> Any:
        """The standard deviations of the draws; NaN for an unidentified coefficient."""
        return self._label(self._uncertainty.deviations())

    @property
    def tvalues(self) -> Any:
        """``params / bse``, which is not normal near a constraint; `pvalues` do not use it."""
        return ratio(self.params, self.bse)

    @property
    def pvalues(self) -> Any:
        """The profile test that each coefficient is zero."""
        count = len(self._names)
        return self._label(self._uncertainty.pvalues(np.eye(count), np.zeros(count), self.use_t))

    def cov_params(self) -> Any:
        """Return the covariance of the draws."""
        return self._label(self._uncertainty.covariance(), self._names)

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> Any:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the level.
        method : {"simulation", "profile"}, optional
            By default the fit's `ci_method`.

        Returns
        -------
        ndarray or DataFrame
            Lower and upper ends, one row a coefficient.
        """
        rows = np.eye(len(self._names))
        return self._label(self._uncertainty.intervals(rows, alpha, self.use_t, method))

    def constraint_table(self) -> pd.DataFrame:
        """Return one row a constraint: its label, bounds, value, whether it binds, multiplier."""
        return constraint_table(self._uncertainty)

    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> Any:
        """Predict at these rows, lazily if they are a Dask collection.

        Parameters
        ----------
        exog : Dask or in-memory array or DataFrame
            A DataFrame's columns are matched by name if the fit's had names.
        offset, exposure : optional
            A number, one for each row, or a column's name. As in statsmodels, the default is none.
        which : {"mean", "linear", "var_unscaled"}
            The mean, the linear predictor, or the family's variance function at the mean.

        Returns
        -------
        array or Series
            Of the same kind as `exog`, and with its partitions.
        """
        if exog is None:
            raise TypeError("predict needs exog: these results do not keep the data of the fit.")
        if which not in ("mean", "linear", "var_unscaled"):
            raise ValueError(f"which must be 'mean', 'linear' or 'var_unscaled', not {which!r}.")
        given = {"exog": exog, "offset": offset, "exposure": exposure}
        predictor = Predictor(self._uncertainty.estimate.params, self.family, self._columns, which)
        return predictor.predict({name: x for name, x in given.items() if x is not None})

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> tables.Summary:
        """Return the summary of an in-memory fit, less the pseudo R-squared."""
        names = {"yname": yname or self._response, "xname": self._names if xname is None else xname}
        left = [
            ("Dep. Variable:", None),
            ("Model:", ["ConstrainedGLM"]),
            ("Model Family:", [type(self.family).__name__]),
            ("Link Function:", [type(self.family.link).__name__]),
            ("Method:", ["IRLS"]),
            ("Date:", None),
            ("Time:", None),
            ("No. Iterations:", [str(self._uncertainty.estimate.iterations)]),
            ("Covariance Type:", [self.cov_type]),
        ]
        right = [
            ("No. Observations:", None),
            ("Df Residuals:", None),
            ("Df Model:", None),
            ("Scale:", [f"{self.scale:#8.5g}"]),
            ("Log-Likelihood:", None),
            ("Deviance:", [f"{self.deviance:#8.5g}"]),
            ("Pearson chi2:", [f"{self.pearson_chi2:#6.3g}"]),
        ]
        summary = tables.Summary()
        summary.add_table_2cols(self, title=title or TITLE, gleft=left, gright=right, **names)
        summary.add_table_params(self, alpha=alpha, use_t=self.use_t, **names)
        summary.add_extra_txt(wrapped(notes(self._uncertainty, (), self.cov_type)))
        return summary

    @property
    def _names(self) -> list[Any]:
        return self._columns or list(self._uncertainty.polyhedron.names)

    def _label(self, values: Array, columns: Any = None) -> Any:
        if not self._labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, self._names)
        return pd.DataFrame(values, self._names, columns)

    def __getstate__(self) -> dict[str, Any]:
        return stamped(vars(self)) | {"_uncertainty": self._uncertainty.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unstamped(state))
        self._uncertainty = Uncertainty(expansions=_no_data, **state["_uncertainty"])


def _no_data() -> NoReturn:
    raise NotImplementedError("This needs the data, which these results do not keep.")
