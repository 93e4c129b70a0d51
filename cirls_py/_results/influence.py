"""`get_influence` under constraints and penalties, with the rows that bind held as equalities.

With ``F @ F.T`` the inverse of the penalised curvature on that face, a row x of weight w and
score u has the leverage ``h = w * |x @ F|**2``. One Newton step without the row moves the
coefficients by ``-F @ F.T @ x * u / (1 - h)`` (Pregibon 1981), which is exact for least squares.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats
from statsmodels.stats.outliers_influence import GLMInfluence

from .._design.matrix import DesignMatrix
from .._utils.limits import require_fits
from .._utils.typing import Array

if TYPE_CHECKING:
    from .glm import ConstrainedGLMResults

# A leverage this near to 1 is that of a row which is fitted exactly, whatever its response.
_EXACT_FIT = 1e-9


class Influence(GLMInfluence):
    """statsmodels' measures of influence, for a constrained or penalised fit.

    Only `d_params`, `dfbetas`, `params_one` and `summary_frame` hold a number for each row and
    coefficient. A row whose leverage is 1, such as the only one of its level, has NaN for the other
    measures.

    Attributes
    ----------
    hat_matrix_diag, resid_studentized : ndarray
    cooks_distance : tuple of ndarray
        The distances, on the fit's effective number of parameters, and their p-values.
    """

    def __init__(
        self,
        results: ConstrainedGLMResults,
        design: DesignMatrix,
        face_factor: Array,
        scores: Array,
        slopes: Array,
        leverage: Array,
        variances: Array | None = None,
    ) -> None:
        """`scores` and `slopes` are the derivatives of each row's likelihood and of its mean.

        The linear predictors' `variances` are needed only where the design does not give them.
        """
        # statsmodels' own constructor would build the dense design.
        self.results = results
        self.nobs, self.k_params = design.shape
        self.k_vars = float(leverage.sum())
        self.endog = results.model.endog
        self.scale = results.scale
        self.resid = np.where(results.model.freq_weights > 0, results.resid_pearson, 0.0)
        self.resid /= np.sqrt(self.scale)
        self._hat_matrix_diag = leverage
        self._design = design
        self._face_factor = face_factor
        self._scores = scores
        self._slopes = slopes
        if variances is not None:
            self._variances = variances

    @cached_property
    def _residual_shares(self) -> Array:
        """``1 - h``, or NaN where a ratio to it would be that of two rounding errors."""
        shares = 1 - self.hat_matrix_diag
        return np.where(shares > _EXACT_FIT, shares, np.nan)

    @cached_property
    def _steps(self) -> Array:
        return self._scores / self._residual_shares

    @cached_property
    def resid_studentized(self) -> Array:
        """The Pearson residuals, each over its standard deviation."""
        return self.resid / np.sqrt(self._residual_shares)

    @cached_property
    def _variances(self) -> Array:
        """The variance of each linear predictor on the face, at a scale of 1."""
        return self._design.row_variances(self._face_factor)

    @cached_property
    def d_params(self) -> Array:
        """The coefficients, less those without each row."""
        remedy = "Use cooks_distance, hat_matrix_diag and resid_studentized."
        require_fits(self.nobs, self.k_params, "Each row's change in each coefficient", remedy)
        changes = self._design.matvec(self._face_factor @ self._face_factor.T)
        changes *= self._steps[:, None]
        return changes

    @cached_property
    def dfbetas(self) -> Array:
        """`d_params` in standard errors; zero for a coefficient that the constraints fix."""
        bse = np.asarray(self.results.bse)
        return self.d_params / np.where(bse == 0, np.inf, bse)

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        leverage = self.hat_matrix_diag
        if not self.k_vars > 0:  # the constraints fix every coefficient
            return np.zeros(self.nobs), np.ones(self.nobs)
        distances = self.resid_studentized**2 * leverage / self._residual_shares / self.k_vars
        return distances, stats.f.sf(distances, self.k_vars, self.results.df_resid)

    @property
    def d_linpred(self) -> Array:
        """Each row's linear predictor, less that without the row."""
        return self._variances * self._steps

    @property
    def d_linpred_scaled(self) -> Array:
        """The same in standard errors."""
        return np.sqrt(self._variances / self.scale) * self._steps

    @property
    def d_fittedvalues(self) -> Array:
        """Each row's mean, less that without the row."""
        return self._slopes * self.d_linpred

    @property
    def d_fittedvalues_scaled(self) -> Array:
        """The same in standard errors."""
        return np.sign(self._slopes) * self.d_linpred_scaled

    def resid_score(self, *args: object, **kwargs: object) -> Array:
        """Refuse statsmodels' score residuals."""
        raise NotImplementedError(
            "resid_score takes the scores to add up to zero, which they do not under constraints "
            "or a penalty. Use uncons().get_influence().resid_score() if that will do."
        )

    @property
    def _res_looo(self) -> dict[str, Array]:
        raise NotImplementedError(
            "A constrained or penalised model is not refitted without each row. Use params_one, "
            "which takes one step toward those refits."
        )
