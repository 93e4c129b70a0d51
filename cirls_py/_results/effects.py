"""A term's effect as a table of estimates with intervals, and the methods that plot it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._constraints.items import as_target
from .._inference.uncertainty import Uncertainty
from .._terms.finding import find_effect, warn_of_lags_left_out
from .._terms.lookup import ModelTerms
from .._terms.table import EffectRows
from .._utils.errors import quiet
from .._utils.typing import Array
from . import plots


class EffectsMixin:
    """`effect` and the plots. An estimate here stacks values and their intervals' two ends."""

    _uncertainty: Uncertainty
    model: Any
    use_t: bool

    def effect(
        self,
        name: Any,
        at: Any = None,
        ref: Any = None,
        *,
        exp: bool = False,
        alpha: float = 0.05,
        method: str | None = None,
        simultaneous: bool = False,
        lag: Any = None,
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """Return a variable's effect at each value `at`, less its effect at `ref`.

        Parameters
        ----------
        name : str or list of str
            A variable, a term, or the columns of a block.
        at : scalar or array_like, optional
            Values or levels; by default every level, or a grid over the range.
        ref : scalar, optional
            By default a factor's reference level, or the low end of the range. A block, and a
            spline that holds the model's constant, are given as they are.
        exp : bool, default False
            Give `effect`, `lower` and `upper` as ratios: relativities, relative risks or odds
            ratios. `se` stays on the link scale.
        alpha, method
            As in `conf_int`.
        simultaneous : bool, default False
            Give a band that covers all the rows at once.
        lag : int or "each", optional
            For a cross-basis: one lag, or each as an index level. By default, the sum over all.
        cumulative : bool, default False
            For a cross-basis, sum from lag 0 up to `lag`, or else up to each lag.

        Returns
        -------
        DataFrame
            `effect`, `se`, `lower` and `upper`. An interaction adds an index level, with each level
            of a factor or each end of a number's range. A factor also has `weight`: each level's
            total exposure, or else its weight or count.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"dose": [0, 0, 1, 1, 2, 2], "y": [1.0, 2.0, 4.0, 5.0, 3.0, 4.0]}
        >>> res = cirls.glm("y ~ C(dose)", data, constraints=cirls.shape("dose", "inc")).fit()
        >>> res.effect("dose")[["effect", "weight"]]  # doctest: +NORMALIZE_WHITESPACE
              effect  weight
        dose
        0        0.0     2.0
        1        2.5     2.0
        2        2.5     2.0
        """
        table = self._effect_rows(name, at, ref, lag, cumulative)
        rows = table.rows().reshape(len(table.index), -1)
        estimate, se = self._estimate(rows, alpha, method, simultaneous), np.zeros(len(rows))
        if (moves := rows.any(axis=1)).any():
            se[moves] = self._uncertainty.deviations(rows[moves])
        values, lower, upper = _ratios(estimate) if exp else estimate
        columns = {"effect": values, "se": se, "lower": lower, "upper": upper}
        if (weights := table.level_weights(self._row_weights())) is not None:
            columns["weight"] = weights
        return pd.DataFrame(columns, table.index)

    def plot_term(
        self,
        name: Any,
        ax: Any = None,
        *,
        at: Any = None,
        ref: Any = None,
        exp: bool = False,
        alpha: float = 0.05,
        method: str | None = None,
        simultaneous: bool = False,
        lag: Any = None,
        cumulative: bool = False,
    ) -> Any:
        """Draw the table of `effect`, beside the unconstrained fit.

        With ``lag="each"`` it draws a lag curve for each value `at`, or past ten a contour.

        Parameters
        ----------
        name, at, ref, exp, alpha, method, simultaneous, lag, cumulative
            As in `effect`.
        ax : matplotlib.axes.Axes, optional
            By default a new figure's.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self._effect_rows(name, at, ref, lag, cumulative)
        scaled, label = _ratios if exp else np.asarray, self._effect_label(table, exp)
        if plots.is_surface(table):
            values = scaled(table.rows()[:, 0] @ self._uncertainty.estimate.params)
            return plots.contour(ax, table, values, label, float(exp))
        shown = plots.shown_settings(table)
        # A simultaneous band depends on all the table's rows, also those that are not drawn.
        rows = table.rows(slice(None) if simultaneous else shown)
        kept = shown if simultaneous else slice(None)
        fitted, free = (
            scaled(estimate.reshape(3, *rows.shape[:-1])[:, :, kept])
            for flat in [rows.reshape(-1, rows.shape[-1])]
            for estimate in (
                self._estimate(flat, alpha, method, simultaneous),
                self._unconstrained(flat, alpha),
            )
        )
        return plots.traces(ax, table, fitted, free, label, float(exp))

    def plot_params(self, ax: Any = None) -> Any:
        """Plot the coefficients with their 95% intervals, beside the unconstrained fit's."""
        names = self._uncertainty.polyhedron.names
        rows = np.eye(len(names))
        return plots.coefficients(
            ax, names, self._estimate(rows, 0.05), self._unconstrained(rows, 0.05)
        )

    def _terms(self) -> ModelTerms:
        if self.model._design is None:
            raise ValueError("A term's effect needs the model's data, which were removed.")
        return ModelTerms.of(self.model)

    def _effect_rows(self, name: Any, at: Any, ref: Any, lag: Any, cumulative: bool) -> EffectRows:
        effect = find_effect(self._terms(), as_target(name, "effect"))
        warn_of_lags_left_out([effect])
        return EffectRows.of(effect, at, ref, lag, bool(cumulative))

    def _row_weights(self) -> Array | None:
        """Return the exposure or the weight of each row in use, if the rows are in memory."""
        model = getattr(self, "model", None)
        if getattr(model, "_design", None) is None:
            return None
        model = self.model
        size = np.exp(model.exposure) if model._has_exposure else model.var_weights * model.n_trials
        return (model.freq_weights * size)[model.freq_weights > 0]

    def _estimate(
        self, rows: Array, alpha: float, method: str | None = None, simultaneous: bool = False
    ) -> Array:
        uncertainty = self._uncertainty
        estimate, moves = np.zeros((3, len(rows))), rows.any(axis=1)
        estimate[0] = rows @ uncertainty.estimate.params
        if moves.any():
            ends = uncertainty.band if simultaneous else uncertainty.intervals
            estimate[1:, moves] = ends(rows[moves], alpha, self.use_t, method).T
        return estimate

    def _unconstrained(self, rows: Array, alpha: float) -> Array:
        """Return the estimate without constraints, or NaN where there is no such fit."""
        # The picture shows a separated fit running off the scale, which is warning enough.
        with quiet(), np.errstate(all="ignore"):
            try:
                params, covariance, df = self._free_fit()
            except (ValueError, NotImplementedError):
                return np.full((3, len(rows)), np.nan)
            se = np.sqrt(np.einsum("ij,ij->i", rows @ covariance, rows))
            quantile = stats.t.isf(alpha / 2, df) if self.use_t else stats.norm.isf(alpha / 2)
            return rows @ params + np.outer([0, -quantile, quantile], se)

    def _free_fit(self: Any) -> tuple[Array, Array, float]:
        """Return the unconstrained coefficients, their covariance and its degrees of freedom."""
        free = self._uncertainty.unconstrained()
        return free.estimate.params, free.covariance, free.df

    def _effect_label(self, table: EffectRows, exp: bool) -> str:
        link, response = type(self._terms().link).__name__, self._response_name()
        scale = response if link == "Identity" else f"{link.lower()}({response})"
        ratio = {"Log": f"ratio of {response}", "Logit": f"odds ratio of {response}"}
        label = ratio.get(link, f"exp(effect on {scale})") if exp else f"effect on {scale}"
        if table.lags and not table.has_lag_level:
            label += f", {table.lags.texts[0]}"
        elif table.lags and table.lags.texts[0].startswith("lags"):
            label = f"cumulative {label}"
        return label + (
            f"\nrelative to {table.effect.name} = {table.origin}" if table.origin else ""
        )

    def _response_name(self) -> str:
        response = self.model.endog_names
        return response if isinstance(response, str) else response[0]


def _ratios(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(values)
