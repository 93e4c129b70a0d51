"""`get_margeff`: statsmodels' marginal effect of each column, from products with the design.

With m the mean (its logarithm under "ey") as a function of the linear predictor, the effect of
column j is ``b_j * mean(m')``, or under "ex" ``b_j * mean(m' * x_j)``. Its gradient needs only m''
and one product with the design, where statsmodels holds a derivative for every row and two columns.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins
from statsmodels.genmod.families.links import Link
from statsmodels.iolib.summary import summary_params

from .._design.matrix import DenseMatrix, DesignMatrix, dense_chunks
from .._design.properties import column_sums, constant_columns
from .._inference.intervals.reference import Reference
from .._inference.truncated_normal import FAR
from .._terms.lookup import ModelTerms
from .._utils.errors import ConstraintError, listing, warn
from .._utils.typing import Array
from . import tables
from .linearisation import (
    DIFFERENCE_STEP,
    Linearisation,
    Tangent,
    central_difference,
    keeping_signs,
    sign_ranges,
)

if TYPE_CHECKING:
    from .glm_predictions import GLMPredictionResults

_PLACES = ("overall", "mean", "median", "zero", "all")
_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False)
class _ColumnEffects:
    """The effects of the columns at any rows. `dummies` and `counts` take steps, not slopes."""

    params: Array
    link: Link
    link_is_limited: bool
    log_mean: bool
    log_column: bool
    dummies: list[int]
    counts: list[int]

    def by_row(self, design: DesignMatrix) -> Array:
        linear = design.matvec(self.params)
        effects = np.outer(self._slope(linear), self.params)
        if self.log_column:
            effects *= design.toarray()
        for j in self.dummies + self.counts:
            (before, after), length = self._step(design, j)
            column = design.column(j)
            high = self._mean(linear + (after - column) * self.params[j])
            low = self._mean(linear + (before - column) * self.params[j])
            effects[:, j] = (high - low) / length
        return effects

    def total(self, design: DesignMatrix) -> Linearisation:
        """Return the sum of `by_row` over the rows."""
        params = self.params
        linear = design.matvec(params)
        slope = self._slope(linear)
        # The predictor of a limited link has units, and must not step out of its domain.
        steps = DIFFERENCE_STEP * (np.abs(linear) if self.link_is_limited else 1.0)
        curvature = central_difference(self._slope, linear, np.where(steps > 0, steps, 1.0))
        if self.log_column:
            factors = design.rmatvec(slope)
            factor_gradients = design.gram(curvature)
        else:
            factors = np.full(len(params), slope.sum())
            factor_gradients = design.rmatvec(curvature)[None]
        values = params * factors
        gradients = np.diag(factors) + params[:, None] * factor_gradients
        for j in self.dummies + self.counts:
            (before, after), length = self._step(design, j)
            high = self._total_mean(design, linear, j, after)
            change = high.plus(self._total_mean(design, linear, j, before), times=-1)
            values[j] = change.values[0] / length
            gradients[j] = change.gradients[0] / length
        return Linearisation(values, gradients)

    def _step(self, design: DesignMatrix, j: int) -> tuple[list[Array], int]:
        """Return a discrete column before and after its step, and the step's length."""
        column = design.column(j)
        if j in self.dummies:
            return [np.zeros_like(column), np.ones_like(column)], 1
        return [column - 1, column + 1], 2

    def _total_mean(self, design: DesignMatrix, linear: Array, j: int, new: Array) -> Linearisation:
        """Return the sum of the means when column j has `new` values."""
        linear = linear + (new - design.column(j)) * self.params[j]
        tangent = Tangent(linear, self._mean(linear), self._slope(linear))
        total = tangent.total(design, np.ones(len(linear)))
        total.gradients[0, j] = tangent.slope @ new
        return total

    def _mean(self, linear: Array) -> Array:
        mean = self.link.inverse(linear)
        return np.log(mean) if self.log_mean else mean

    def _slope(self, linear: Array) -> Array:
        slope = self.link.inverse_deriv(linear)
        return slope / self.link.inverse(linear) if self.log_mean else slope


class Margins(DiscreteMargins):
    """The result of `get_margeff`, with intervals and p-values that respect the constraints."""

    results: GLMPredictionResults

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> None:
        """Compute the effects, with statsmodels' arguments."""
        at = at.lower()
        method = method.lower()
        _check_options(at, method, discrete=dummy or count)
        self.margeff_options = {"method": method, "at": at}
        model = self.results.model
        design = model._all_rows().design
        self._varies = np.ones(design.shape[1], dtype=bool)
        self._varies[list(constant_columns(design, column_sums(design)))] = False
        dummies, counts = _discrete_columns(design, self._varies) if dummy or count else ([], [])
        self.dummy_idx = np.array(dummies) if dummy and dummies else None
        self.count_idx = np.array(counts) if count and counts else None
        effects = _ColumnEffects(
            self.results.params,
            model.family.link,
            model._derivatives.limited,
            log_mean=method.startswith("ey"),
            log_column=method.endswith("ex"),
            dummies=dummies if dummy else [],
            counts=counts if count else [],
        )
        parts = _rows_at(design, at, atexog, self._varies)
        if at == "all":
            self.margeff = np.concatenate([effects.by_row(rows)[:, self._varies] for rows in parts])
            return
        self._effects = _average(effects, parts, self._varies)
        self.margeff = self._effects.values
        self.margeff_cov = self.results._uncertainty.covariance(self._effects.gradients)
        self.margeff_se = np.sqrt(self.margeff_cov.diagonal())
        self._method = self.results._uncertainty.linear_method()
        self._range = _sign_ranges(self.results, self._effects, self._varies)

    @property
    def tvalues(self) -> Array:
        """The signed normal deviates of `pvalues`."""
        self._require_average()
        deviates = self._effects.deviates_at_zero(self.results._uncertainty, False, self._method)
        own = self._coefficient_deviates()
        # A tangent may never reach zero under the constraints, though its effect does.
        by_coefficient = np.isinf(deviates) | self._is_judged_by_coefficient(own)
        return np.where(by_coefficient, np.clip(deviates, -own, own), deviates)

    @property
    def pvalues(self) -> Array:
        """The test that each effect is zero."""
        return Reference().pvalue(self.tvalues)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the effects' intervals, by "profile" unless the fit named another method."""
        self._require_average()
        limits = self._effects.intervals(self.results._uncertainty, alpha, False, self._method)
        if self._method == "simulation":
            return limits
        own = self._coefficient_deviates()
        accepts_zero = self._is_judged_by_coefficient(own) & (Reference().pvalue(own) > alpha)
        return keeping_signs(limits, self.margeff, self._range, accepts_zero)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects and their inference, under statsmodels' headings."""
        self._require_average()
        lower, upper = self.conf_int(alpha).T
        columns = {
            _HEADINGS[self.margeff_options["method"]]: self.margeff,
            "Std. Err.": self.margeff_se,
            "z": self.tvalues,
            "Pr(>|z|)": self.pvalues,
            "Conf. Int. Low": lower,
            "Cont. Int. Hi.": upper,
        }
        return pd.DataFrame(columns, self._names)

    def summary(self, alpha: float = 0.05) -> tables.Summary:
        """Return the same in statsmodels' layout."""
        self._require_average()
        model = self.results.model
        method = self.margeff_options["method"]
        names = {"yname": model.endog_names, "xname": self._names}
        heading = [
            ("Dep. Variable:", [model.endog_names]),
            ("Method:", [method]),
            ("At:", [self.margeff_options["at"]]),
        ]
        summary = tables.Summary()
        title = f"{type(model).__name__} Marginal Effects"
        summary.add_table_2cols(self, title=title, gleft=heading, gright=[], **names)
        figures = self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)
        table = summary_params((self.results, *figures), alpha=alpha, skip_header=True, **names)
        limits = f"[{alpha / 2}", f"{1 - alpha / 2}]"
        table.insert_header_row(0, ["", _HEADINGS[method], "std err", "z", "P>|z|", *limits])
        summary.tables.append(tables.Table.adopt(table))
        return summary

    @property
    def _names(self) -> list[str]:
        return [name for name, kept in zip(self.results.model.exog_names, self._varies) if kept]

    def _require_average(self) -> None:
        if self.margeff_options["at"] == "all":
            raise ValueError("With at='all' there is only margeff; for inference use another at.")

    # An effect is its coefficient times a factor, which a tangent forgets. Where zero ends the
    # coefficient's range it ends the effect's, and the coefficient's own test judges it.

    def _coefficient_rows(self) -> Array:
        return np.eye(len(self._varies))[self._varies]

    def _coefficient_deviates(self) -> Array:
        """Return the unsigned deviate of the test that each coefficient is zero."""
        rows = self._coefficient_rows()
        uncertainty = self.results._uncertainty
        return np.abs(uncertainty.deviates(rows, np.zeros(len(rows)), False, self._method))

    def _is_judged_by_coefficient(self, deviates: Array) -> Array:
        return (self._range == 0).any(axis=1) & (deviates < FAR)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_own" in state:  # formats 1 and 2
            self._effects = Linearisation(self.margeff, state["_rows"])
            self._varies = state["_own"].any(axis=0)


def warn_of_tied_columns(terms: ModelTerms) -> None:
    """Warn of variables with several columns, of which none can change while the others stay."""
    if terms.formula is None:
        return
    try:
        factors = [factor for term in terms.terms for factor in term.factors]
    except ConstraintError:  # the terms cannot be read, as after drop_cols
        return
    uses = Counter(variable for factor in factors for variable in factor.variables)
    tied = [variable for variable, count in uses.items() if count > 1]
    for factor in factors:
        if factor.levels is None and factor.width > 1:
            tied += [name for name, node in factor.variables.items() if factor.is_column(node)]
    if tied:
        names = list(dict.fromkeys(tied))
        warn(
            "get_margeff moves one column of the design at a time, so its figures are not the "
            f"effects of {listing(names)}, whose columns move together. Use "
            f"marginal_effect({names[0]!r})."
        )


def _sign_ranges(results: GLMPredictionResults, effects: Linearisation, varies: Array) -> Array:
    """Return the least and greatest value of each effect, as far as its sign is known."""
    uncertainty = results._uncertainty
    rows = np.eye(len(varies))[varies]
    coefficients = results.params[varies]
    # Where the coefficient is zero, the factor is the effect's derivative by it.
    is_zero = np.abs(coefficients) <= DIFFERENCE_STEP * uncertainty.deviations(rows)
    derivatives = (effects.gradients * rows).sum(axis=1)
    signs = np.sign(np.where(is_zero, derivatives, effects.values * coefficients))
    return sign_ranges(uncertainty, rows * signs[:, None])


def _check_options(at: str, method: str, discrete: bool) -> None:
    if at not in _PLACES:
        raise ValueError(f"at must be one of {listing([*map(repr, _PLACES)])}, not {at!r}.")
    if method not in _HEADINGS:
        choices = listing([*map(repr, _HEADINGS)])
        raise ValueError(f"method must be one of {choices}, not {method!r}.")
    if discrete and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError(
            f"dummy and count are not allowed with method={method!r} and at={at!r}. They need "
            "'dydx' or 'eydx', and 'overall', 'mean' or 'all'."
        )


def _discrete_columns(design: DesignMatrix, varies: Array) -> tuple[list[int], list[int]]:
    """Return the columns of zeros and ones, and those of other counts."""
    dummies: list[int] = []
    counts: list[int] = []
    for j in np.flatnonzero(varies).tolist():
        column = design.column(j)
        if column.min() >= 0 and not (column % 1).any():
            (dummies if column.max() == 1 else counts).append(j)
    return dummies, counts


def _rows_at(design: DesignMatrix, at: str, atexog: Any, varies: Array) -> Iterator[DesignMatrix]:
    """Yield, in parts, the rows at which the effects are taken."""
    count, width = design.shape
    replaced = {}
    if isinstance(atexog, Mapping):
        replaced = {j: np.broadcast_to(np.asarray(x, float), count) for j, x in atexog.items()}
    elif atexog is not None:
        design = DenseMatrix(np.atleast_2d(np.asarray(atexog, dtype=float)))
        if design.shape[1] != width:
            raise ValueError(f"atexog has {design.shape[1]} columns, but the design has {width}.")
    if at == "zero":
        yield DenseMatrix(np.where(varies, 0.0, 1.0)[None])
    elif at in ("mean", "median"):
        average = np.mean if at == "mean" else np.median
        row = np.array([average(design.column(j)) for j in range(width)])
        for j, values in replaced.items():
            row[j] = average(values)
        yield DenseMatrix(row[None])
    elif replaced:
        for rows in dense_chunks(design.shape):
            part = design.take(rows).toarray().copy()
            for j, values in replaced.items():
                part[:, j] = values[rows]
            yield DenseMatrix(part)
    else:
        yield from map(design.take, design.chunks())


def _average(effects: _ColumnEffects, parts: Iterator[DesignMatrix], kept: Array) -> Linearisation:
    width = len(effects.params)
    total = Linearisation(np.zeros(width), np.zeros((width, width)))
    count = 0
    for rows in parts:
        total = total.plus(effects.total(rows))
        count += rows.shape[0]
    return Linearisation(total.values[kept] / count, total.gradients[kept] / count)
