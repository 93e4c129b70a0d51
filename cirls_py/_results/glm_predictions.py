"""The predictions and marginal effects of a GLM in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._design.matrix import DesignMatrix
from .._likelihoods.glm.statsmodels_model import predict_rows
from .._utils.errors import warn
from .._utils.typing import Array
from .cache import statistic
from .fitted_rows import FittedRows
from .glm_values import GLMValueResults
from .marginal_effects import Averager, effects_index, marginal_variable
from .margins import Margins, warn_of_tied_columns
from .observations import Noise
from .prediction import Prediction, linearised, predicted_means, require_known_quantity


class GLMPredictionResults(GLMValueResults):
    """statsmodels' predictions and margins, with intervals that respect the constraints."""

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Predict at the model's own rows or at new ones, with statsmodels' arguments.

        New rows have no exposure or offset unless it is given, as values or a column's name.
        """
        rows = self.model._prediction_rows(exog, transform, exposure, offset)
        values = predict_rows(rows, self.params, self.family, *args, **kwargs)
        return values if rows.labels is None or exog is None else pd.Series(values, rows.labels)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> Prediction:
        """Predict with standard errors and intervals; the arguments are statsmodels'.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, ``conf_int(method, alpha)`` and
            ``summary_frame(alpha, method)``.
        """
        if which is not None:
            require_known_quantity(which)
        rows = self.model._prediction_rows(exog, transform, exposure, offset)
        if row_labels is not None:
            rows = rows._replace(labels=row_labels)
        linear = Prediction.at(rows, self._uncertainty, self.use_t)
        derivatives = self.model._derivatives
        if which in (None, "mean") and not average:
            return predicted_means(linear, derivatives, self._noise(exog is None), which)
        weights = None
        if average:
            weights = np.broadcast_to(1.0 if agg_weights is None else agg_weights, len(rows.offset))
        return linearised(linear, derivatives, which or "mean", weights)

    def _noise(self, at_own_rows: bool) -> Noise:
        weights: Array | float | None = 1.0
        if self._has_precision_weights:
            weights = self.model.var_weights * self.model.n_trials if at_own_rows else None
        df = self.df_resid if self._estimates_scale else None
        return Noise(self.family, self.scale, df, weights)

    @statistic
    def _has_precision_weights(self) -> bool:
        model = self.model
        if not model._has_data:  # files of formats 1 and 2 that were saved without them
            return model._has_var_weights
        return bool((model.var_weights * model.n_trials != 1).any())

    def get_distribution(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the response's distribution at the fitted means, as in statsmodels."""
        rows = self.model._prediction_rows(exog, True, exposure, offset)
        return self.model.get_distribution(
            self.params, self.scale, rows.design, None, rows.offset, *args, **kwargs
        )

    def marginal_effect(self, name: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a variable's average effect on the mean, through all its terms.

        The average is over the rows fitted, each at its own offset or exposure, and counted with
        its weights and trials.

        Parameters
        ----------
        name : str
            A number, for the slope of the mean; or a factor, for the mean at each level less that
            at the reference. In a cross-basis the exposure changes at every lag.
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            `effect`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"x": [0, 1, 2, 3], "y": [0.1, 0.7, 4.3, 8.9]}
        >>> cirls.glm("y ~ x + I(x**2)", data).fit().marginal_effect("x").effect.round(3).tolist()
        [3.0]
        """
        rows = self._fitted_rows()
        terms = self._terms_of(rows)
        effect = marginal_variable(terms, name)
        assert terms.design is not None
        found = self._averager(rows, terms.design).effects(effect)
        return found.table(effects_index(effect), self._uncertainty, alpha, self.use_t)

    def _averager(self, rows: FittedRows, design: DesignMatrix) -> Averager:
        weights = rows.prior / rows.prior.sum()
        return Averager(design, self.params, rows.predictor, weights, self.model._derivatives.link)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Margins:
        """Return statsmodels' marginal effects, with intervals that respect the constraints."""
        model = self.model
        model._all_rows()  # raises if the data were removed
        if model._has_offset:
            raise NotImplementedError("get_margeff takes no offset; use marginal_effect(name).")
        if (model.var_weights != 1).any() or (model.freq_weights != 1).any():
            warn("The weights are not taken into account by margeff; use marginal_effect(name).")
        warn_of_tied_columns(model._terms())
        return Margins(self, args, kwargs)
