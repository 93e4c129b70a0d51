"""New data with a response, read with the weights, exposure and offset that the model has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data import checks
from .._data.convert import as_table
from .._data.dataset import Dataset
from .._formula.formula import Formula
from .._likelihoods.glm.response import read_response
from .._utils.errors import did_you_mean
from .._utils.typing import Array
from .fitted_rows import FittedRows

if TYPE_CHECKING:
    from .._likelihoods.glm.model import ConstrainedGLM

_BY_ROW = ("exposure", "offset", "var_weights", "freq_weights", "n_trials")


def new_rows(
    model: ConstrainedGLM, params: Array, data: Any, given: Mapping[str, Any]
) -> FittedRows:
    """Return the complete rows of new data, with their predictions."""
    fitted = model._dataset
    if fitted.formula is None:
        raise ValueError(
            "New data need a model made from a formula, which names the response. Compare "
            "predict(exog) with the response yourself."
        )
    table, _ = as_table(data, "data")
    for name in fitted.formula.columns:
        if name not in table.columns:
            raise ValueError(f"The new data lack {name!r}, which the model's formula needs.")

    numbers = _arguments_by_row(fitted, table, given)
    dataset = _read_response(fitted.formula, data, table, numbers)
    weighted = read_response(dataset, model.family)
    # The terms are evaluated on all the rows, since one without a response may be another's lag.
    predictor = dataset.align(model._prediction_rows(data).predictor(params), "The predictions")
    predictor = predictor + dataset.numbers.get("offset", 0.0)
    prior = weighted.iweights * weighted.n_trials
    if "exposure" in dataset.numbers:
        exposure = dataset.numbers["exposure"]
        assert dataset.rows is not None
        checks.require(exposure > 0, exposure, "exposure must be positive", dataset.rows)
        predictor = predictor + np.log(exposure)
    mean = model.family.link.inverse(predictor)
    rows = FittedRows.of(dataset, weighted.endog, predictor, mean, prior)
    if not rows.kept.any():
        raise ValueError("No row of the new data is complete, so there is nothing to compare.")
    return rows


def _read_response(
    formula: Formula, data: Any, table: pd.DataFrame, numbers: Mapping[str, Any]
) -> Dataset:
    """Evaluate the formula's left side, unless it is one such as ``center(y)``."""
    response = formula.text.partition("~")[0].strip()
    text = f"{response} ~ 1"
    scopes = [formula.variables]
    if response not in table.columns:
        # A row-by-row function is unchanged by further rows.
        alone = Dataset.from_formula(text, table, scopes).response
        more = pd.concat([table, table.iloc[::3]], ignore_index=True)
        together = Dataset.from_formula(text, more, scopes).response
        assert alone is not None and together is not None
        if not np.array_equal(alone, together[: len(alone)]):
            raise ValueError(
                f"The response {response} depends on all the rows at once, so new data would give "
                "it another meaning. Make it a column of both tables."
            )
    return Dataset.from_formula(text, data, scopes, numbers=numbers)


def _arguments_by_row(
    fitted: Dataset, table: pd.DataFrame, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return each argument that the model has: as given, or as the name of its column."""
    for name in given:
        if name not in _BY_ROW:
            raise TypeError(f"calibration takes no {name!r}.{did_you_mean(name, _BY_ROW)}")
        if name not in fitted.number_names:
            raise ValueError(f"The model has no {name}, so new data can have none.")
    arguments = {name: values for name, values in given.items() if values is not None}
    for name, column in fitted.number_names.items():
        if name in arguments:
            continue
        if column not in table.columns or not _is_whole_column(fitted, name):
            raise ValueError(
                f"The model has {name}, but it is not known which column of the new data holds it. "
                f"Give {name}=, as a column's name or as values."
            )
        arguments[name] = column
    return arguments


def _is_whole_column(fitted: Dataset, name: str) -> bool:
    """Tell whether an argument is the column of its name; ``np.log(data.t)`` is also named t."""
    column = fitted.number_names[name]
    if fitted.frame is None or column not in fitted.frame.columns:
        return False
    values = pd.to_numeric(fitted.fitted_frame()[column], errors="coerce")
    return np.array_equal(values.to_numpy(float, na_value=np.nan), fitted.numbers[name])
