"""The tables in which a study ends: attributable numbers, a rating table, and calibration."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._data.groups import Labels
from .._inference.settings import checked_alpha
from .._terms.finding import as_target, find_effect, warn_of_lags_left_out
from .._terms.lookup import ModelTerms
from .._terms.trace import resolved_reference
from .._utils.errors import warn
from .._utils.typing import Array
from . import plots, rating
from .attributable import Attribution, PredictorSums
from .balance import Totals, balancing_shift, has_relativities
from .cache import statistic
from .calibration import calibration
from .family import FamilyResults
from .fitted_rows import FittedRows
from .new_rows import new_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._likelihoods.glm.model import ConstrainedGLM

# An attributable number is not taken for the whole if it leaves out over this share of the rows.
_MANY_DROPPED = 0.25
# The code of a response such as ``np.log(sales)``.
_LOGARITHM = re.compile(r"(\w+\.)?log(1p|2|10)?\(")


class ReportResults(FamilyResults):
    """The members of a GLM's results that need its rows."""

    model: ConstrainedGLM
    mu: Any

    def attributable(
        self, name: Any, ref: Any = None, *, on: Any = None, by: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return how much of the response is due to a variable's differing from `ref`.

        Under a log link the number is ``sum(y * (1 - exp(-effect)))`` over the rows fitted, with
        a cross-basis's effect summed over each row's history. Under any other link it is the
        fitted total less that at `ref`. Rows count with their weights and trials.

        Parameters
        ----------
        name : str or list of str
            A variable, or the columns of a block, which are compared with zero.
        ref : scalar, optional
            As in `effect`: by default a factor's reference level, or the low end of the range.
            "min" stands for the `at` of `argmin`.
        on : (low, high), optional
            Only values in this range, ends included, count as exposed. None leaves an end open.
        by : str or array_like, optional
            A column's name or values, for a row of the table for each.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            `number` and `fraction`, its share of the observed total, each with `_lower` and
            `_upper` limits.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"spend": [0, 1, 2, 3], "sales": [10.0, 13.0, 13.0, 16.0]}
        >>> res = cirls.glm("sales ~ spend", data, constraints="spend >= 0").fit()
        >>> res.attributable("spend")[["number", "fraction"]].round(3)
                         number  fraction
        spend against 0    10.8     0.208
        """
        rows = self._fitted_rows()
        terms = self._terms_of(rows)
        effect = find_effect(terms, as_target(name, "attributable"))
        if isinstance(name, list | tuple) and len(name) > 1:
            _refuse_coded_variables(terms, name)
        warn_of_lags_left_out([effect])
        _warn_of_misleading_totals(self.model._dataset)
        assert terms.design is not None
        attribution = Attribution(
            rows,
            terms.design,
            self._predictor_sums,
            self.model._derivatives,
            self._uncertainty,
            self.use_t,
            checked_alpha(alpha),
        )
        return attribution.table(
            effect, resolved_reference(effect, ref, self._estimate.params), on, by
        )

    def rating_table(
        self,
        *,
        balance: bool = False,
        at: Mapping[str, Any] | None = None,
        ref: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return a model with a log or logit link as a base and relativities.

        A policy's rate for a unit of exposure, or its odds, is the product of the base, of its row
        for each variable, and of its row for each interaction. An offset is not included.

        Parameters
        ----------
        balance : bool, default False
            Move the base so that the fitted total is the observed one.
        at : dict, optional
            The values at which to tabulate a curve, by its name. By default they are the observed
            ones or, past 120, about 50 round numbers between the least and the greatest.
        ref : dict, optional
            The value whose relativity is 1, by a variable's name. By default it is as in `effect`.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            `variable`, `level`, `relativity`, `lower`, `upper` and `weight`. An interaction is
            named ``"a:b"``, and its levels are tuples.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import cirls_py as cirls
        >>> data = {"fuel": ["diesel", "petrol"], "claims": [30, 20], "years": [200, 400]}
        >>> family = sm.families.Poisson()
        >>> res = cirls.glm("claims ~ fuel", data, family=family, exposure="years").fit()
        >>> res.rating_table()[["variable", "level", "relativity", "weight"]].round(3)
          variable   level  relativity  weight
        0     base               0.150   600.0
        1     fuel  diesel       1.000   200.0
        2     fuel  petrol       0.333   400.0
        """
        link = self.family.link
        if not has_relativities(link):
            raise ValueError(
                f"A rating table needs a log or logit link: under the {type(link).__name__} link, "
                "effects do not multiply. Use effect() for each variable."
            )
        level = checked_alpha(alpha)
        rows = self._fitted_rows()
        shift = balancing_shift(rows, link) if balance else 0.0
        terms = self._terms_of(rows)

        def estimate(functionals: Array) -> Array:
            return self._estimates(functionals, level)

        absorbed = self._absorbed_factors()
        sections = rating.sections(
            terms, self._estimate.params, rows.weight, absorbed, at, ref, estimate
        )
        return rating.rating_table(sections, shift)

    def calibration(
        self, by: Any = None, data: Any = None, *, bins: int = 10, **by_row: Any
    ) -> pd.DataFrame:
        """Return actual against expected responses, by a column or by bins of the prediction.

        Parameters
        ----------
        by : str or array_like, optional
            A column's name or values. By default the rows are sorted by their predicted rate and
            cut into bins of about equal weight, for a lift chart. A number with over 120 values
            is cut likewise, unless it is a factor of the model.
        data : DataFrame, optional
            New data, with the response; by default the rows fitted. Incomplete rows are left out.
        bins : int
            The number of bins. Ties may leave fewer.
        **by_row
            The `exposure`, `offset`, `var_weights`, `freq_weights` or `n_trials` of new data. By
            default each is read from the column that the model took it from.

        Returns
        -------
        DataFrame
            `actual` and `expected` are means for a unit of `weight`, which is the total exposure,
            or else the weight or count. Multiply by `weight` for totals.
        """
        formula = self.model._dataset.formula
        is_table = data is None and isinstance(by, pd.DataFrame)
        if is_table and formula is not None and set(formula.columns) <= set(by.columns):
            raise TypeError("The first argument is by. For new data, write data=.")
        if data is not None:
            rows = new_rows(self.model, self._estimate.params, data, by_row)
        elif by_row:
            raise TypeError(f"calibration takes {next(iter(by_row))!r} only with new data.")
        else:
            rows = self._predicted_rows()
        return calibration(rows, by, bins, self._factor_levels())

    def plot_calibration(
        self,
        by: Any = None,
        data: Any = None,
        *,
        bins: int = 10,
        ax: Axes | None = None,
        **by_row: Any,
    ) -> Figure:
        """Draw the table of `calibration`, with the weights as bars behind it.

        Parameters
        ----------
        by, data, bins, **by_row
            As in `calibration`.
        ax : matplotlib.axes.Axes, optional
            By default a new figure's.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.calibration(by, data, bins=bins, **by_row)
        label = self._response_name
        if self.model._has_exposure:
            label += " per unit of exposure"
        return plots.calibration(ax, table, label, self._weight_name)

    @statistic
    def _balance_note(self) -> str | None:
        if not self.model._has_data:  # files of formats 1 and 2 that were saved without them
            return None
        rows = self._fitted_rows()
        note = Totals.of(rows.mean, rows.response, rows.prior).note()
        if note and has_relativities(self.family.link):
            return f"{note} rating_table(balance=True) moves the base to match."
        return note

    def _fitted_rows(self) -> FittedRows:
        model = self.model
        predictor = model._all_rows().predictor(self._estimate.params)
        prior = model.iweights * model.n_trials
        return FittedRows.of(model._dataset, model.endog, predictor, self.mu, prior)

    def _predicted_rows(self) -> FittedRows:
        """Return the rows fitted, with any that absorbed effects fit exactly."""
        return self._fitted_rows()

    def _predictor_sums(self, rows: FittedRows, weights: Array, groups: Labels) -> PredictorSums:
        count = len(groups.levels)
        design = rows.of_design(self.model._all_rows().design)
        return PredictorSums(design.group_sums(weights, groups.codes, count), np.zeros(count))

    def _absorbed_factors(self) -> list[rating.AbsorbedFactor]:
        return []

    def _terms_of(self, rows: FittedRows) -> ModelTerms:
        """Return the terms, with the design in these rows alone."""
        terms = self.model._terms()
        assert terms.design is not None
        return replace(terms, design=rows.of_design(terms.design))

    def _factor_levels(self) -> dict[str, Sequence[object]]:
        """Return the levels of each column whose values are a factor's."""
        levels: dict[str, Sequence[object]] = {
            str(labels.name): labels.levels.tolist()
            for labels in self.model._dataset.labels.values()
        }
        if self.model._has_data:
            for factor in self.model._terms().factors:
                if factor.is_direct and factor.levels is not None:
                    levels[str(factor.sole_variable)] = factor.levels
        return levels

    @property
    def _weight_name(self) -> str:
        model = self.model
        if model._has_exposure:
            return "exposure"
        if not model._has_data:
            return "weight"
        if (model.n_trials != 1).any():
            return "trials"
        return "weight" if (model.iweights != 1).any() else "rows"


def _warn_of_misleading_totals(dataset: Dataset) -> None:
    """Warn where a sum over the rows fitted is not the total that a reader will take it for."""
    response = str(dataset.response_names[0])
    if dataset.formula is not None and _LOGARITHM.match(response):
        warn(
            f"The number and the fraction are those of the sum of {response}, not of the amounts "
            "themselves. For those, fit the untransformed response with a log link."
        )
    missing = dataset.missing
    # A row without a response adds to no total, and may be there only as others' history.
    without_response = sum(missing.by_variable.get(name, 0) for name in dataset.response_names)
    if missing.dropped - without_response > _MANY_DROPPED * missing.total:
        warn(
            f"{missing.note()} The number leaves them out. To cover them, multiply the fraction "
            "by the total of the response in all the rows."
        )


def _refuse_coded_variables(terms: ModelTerms, names: Sequence[object]) -> None:
    """A factor's or a spline's columns are not zero where the variable is."""
    for factor in terms.factors:
        if factor.levels is None and not factor.bases:
            continue
        for name in names:
            if name in factor.variables:
                raise ValueError(
                    f"A list of columns is compared with zero, but {name} enters through "
                    f"{factor.code} and needs a reference. Call attributable for each variable."
                )
