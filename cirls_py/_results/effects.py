"""A term's effect as a table of estimates with intervals, and the methods that plot it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._terms.lookup import ModelTerms
from .._terms.table import EffectRows, HasTerms
from .._utils.errors import quiet
from .._utils.typing import Array
from . import plots
from .constraints import ConstraintResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EffectScale(NamedTuple):
    """What an effect acts on, such as "log(y)", and what its exponential is called."""

    linear: str
    ratio: str


# Effects are tied if they differ by this share of the size of their terms.
_MERGED_LEVELS = 1e-12


class EffectResults(ConstraintResults, HasTerms):
    """A model's results may replace `_effect_scale` and `_row_weights`."""

    @property
    def _weight_name(self) -> str:
        """What a factor's `weight` counts."""
        return "weight"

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
        constrained: bool = True,
    ) -> pd.DataFrame:
        """Return a variable's effect at each value `at`, less its effect at `ref`.

        Parameters
        ----------
        name : str or list of str
            A variable, a term, the columns of a block, or two variables that interact, for their
            joint effect.
        at : scalar or array_like, optional
            Values or levels; by default every level, or a grid over the range. For a joint effect,
            this and `ref` are dicts by name, or pairs.
        ref : scalar, optional
            By default a factor's reference level, or the low end of the range. A block, and a
            spline that holds the model's constant, are given as they are. "min" and "max" stand for
            the `at` of `argmin` and `argmax`, which the intervals then take as known.
        exp : bool, default False
            Give `effect`, `lower` and `upper` as ratios: relativities, relative risks or odds
            ratios. `se` stays on the link scale.
        alpha, method
            As in `conf_int`.
        simultaneous : bool, default False
            Give a band that covers all the rows at once.
        lag : int, slice, list or "each", optional
            For a cross-basis: one lag; the sum over a slice, with both its ends; or those listed,
            or each, as an index level. By default, the sum over all.
        cumulative : bool, default False
            For a cross-basis, sum from the first lag up to `lag`, or else up to each lag.
        constrained : bool, default True
            False gives the table of the fit without constraints, which `plot_term` draws too.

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
        fit = self if constrained else self._without_constraints()
        estimates = fit._estimates(rows, alpha, method, simultaneous)
        values, lower, upper = _ratios(estimates) if exp else estimates
        se = np.zeros(len(rows))
        varies = rows.any(axis=1)
        if varies.any():
            se[varies] = fit._uncertainty.deviations(rows[varies])
        columns = {"effect": values, "se": se, "lower": lower, "upper": upper}
        weights = table.level_weights(self._row_weights())
        if weights is not None:
            columns["weight"] = weights
        return pd.DataFrame(columns, table.index)

    def plot_term(
        self,
        name: Any,
        ax: Axes | None = None,
        *,
        at: Any = None,
        ref: Any = None,
        exp: bool = False,
        alpha: float = 0.05,
        method: str | None = None,
        simultaneous: bool = False,
        lag: Any = None,
        cumulative: bool = False,
    ) -> Figure:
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
        label = self._effect_label(table, exp)
        scaled = _ratios if exp else np.asarray
        no_effect = 1.0 if exp else 0.0
        if plots.is_surface(table):
            values = scaled(table.rows()[:, 0] @ self._estimate.params)
            return plots.contour(ax, table, values, label, no_effect)

        shown = plots.shown_settings(table)
        # A simultaneous band depends on all the table's rows, also those that are not drawn.
        rows = table.rows(slice(None) if simultaneous else shown)
        drawn = shown if simultaneous else slice(None)

        def arranged(estimates: Array) -> Array:
            return scaled(estimates.reshape(3, *rows.shape[:-1])[:, :, drawn])

        flat = rows.reshape(-1, rows.shape[-1])
        fitted = arranged(self._estimates(flat, alpha, method, simultaneous))
        free = arranged(self._unconstrained_estimates(flat, alpha))
        by_level = table.level_weights(self._row_weights())
        weights = None if by_level is None else plots.Weights(by_level, self._weight_name)
        return plots.traces(ax, table, fitted, free, label, no_effect, weights)

    def plot_params(self, ax: Axes | None = None) -> Figure:
        """Plot the coefficients with their 95% intervals, beside the unconstrained fit's."""
        rows = np.eye(len(self._names))
        fitted = self._estimates(rows, alpha=0.05)
        free = self._unconstrained_estimates(rows, alpha=0.05)
        return plots.coefficients(ax, self._names, fitted, free)

    def _terms(self) -> ModelTerms:
        if not self.model._has_data:
            raise ValueError("A term's effect needs the model's data, which were removed.")
        return self.model._terms()

    def _fitted_params(self) -> Array:
        return self._estimate.params

    def _row_weights(self) -> Array | None:
        """Return the exposure or the weight of each row in use, for a factor's `weight`."""
        return None

    def _estimates(
        self, rows: Array, alpha: float, method: str | None = None, simultaneous: bool = False
    ) -> Array:
        """Return three rows: the functionals' values, their lower limits and their upper ones."""
        estimates = np.zeros((3, len(rows)))
        estimates[0] = rows @ self._estimate.params
        if any(self._selection.lams):
            estimates[0] = _with_exact_ties(
                estimates[0], np.abs(rows) @ np.abs(self._estimate.params)
            )
        varies = rows.any(axis=1)
        if varies.any():
            limits = self._uncertainty.band if simultaneous else self._uncertainty.intervals
            estimates[1:, varies] = limits(rows[varies], alpha, self.use_t, method).T
        return estimates

    def _unconstrained_estimates(self, rows: Array, alpha: float) -> Array:
        """Return `_estimates` without constraints for a plot, or NaN if there is no such fit."""
        # The picture shows a separated fit running off the scale, which is warning enough.
        with quiet(), np.errstate(all="ignore"):
            try:
                return self._without_constraints()._estimates(rows, alpha, "profile")
            except (ValueError, NotImplementedError):
                return np.full((3, len(rows)), np.nan)

    @property
    def _response_name(self) -> str:
        names = self.model.endog_names
        return names if isinstance(names, str) else names[0]

    def _effect_scale(self) -> EffectScale:
        response = self._response_name
        link = self._terms().link
        name = "Identity" if link is None else type(link).__name__
        linear = response if name == "Identity" else f"{name.lower()}({response})"
        ratios = {"Log": f"ratio of {response}", "Logit": f"odds ratio of {response}"}
        return EffectScale(linear, ratios.get(name, f"exp(effect on {linear})"))

    def _effect_label(self, table: EffectRows, exp: bool) -> str:
        scale = self._effect_scale()
        label = scale.ratio if exp else f"effect on {scale.linear}"
        if table.lags and not table.has_lag_level:
            label += f", {table.lags.texts[0]}"
        elif table.cumulative:
            label = f"cumulative {label}"
        if table.origin:
            label += f"\nrelative to {table.effect.name} = {table.origin}"
        return label


def _ratios(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(values)


def _with_exact_ties(values: Array, sizes: Array) -> Array:
    """Remove the rounding that a coding such as Sum or Poly leaves between merged levels."""
    rounding = _MERGED_LEVELS * sizes.max(initial=0.0)
    values = np.where(np.abs(values) <= rounding, 0.0, values)
    order = np.argsort(values)
    starts_group = np.diff(values[order], prepend=-np.inf) > rounding
    values[order] = values[order][starts_group][starts_group.cumsum() - 1]
    return values
