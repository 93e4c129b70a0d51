"""A GLM's response and weights: checked against the family, in the form that statsmodels keeps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from ..._data.checks import NoRowsError, require, require_finite
from ..._data.dataset import Dataset
from ..._data.rows import RowSelection
from ..._utils.errors import listing
from ..._utils.typing import Array


class WeightedResponse(NamedTuple):
    """statsmodels' arrays of these names. `counts` has the successes and failures, if given.

    A row with no weight stays, with `freq_weights` 0 and `var_weights` and `n_trials` 1, which
    makes statsmodels' formulas give what they would without the row. All absent weights are one
    shared array of ones.
    """

    endog: Array
    counts: Array | None
    freq_weights: Array
    var_weights: Array
    n_trials: Array
    iweights: Array
    wnobs: float


def read_response(dataset: Dataset, family: families.Family) -> WeightedResponse:
    """Return the response and the weights, or raise an error that names the rows at fault."""
    assert dataset.response is not None
    assert dataset.rows is not None
    rows = dataset.rows
    used = _rows_with_weight(dataset.numbers, rows)
    given = dataset.response.reshape(rows.count, -1)
    response = _checked(given, dataset.response_names, family, used, rows)

    ones = np.ones(rows.count)
    ones.flags.writeable = False
    freq_weights = dataset.numbers.get("freq_weights", ones)
    var_weights = dataset.numbers.get("var_weights", ones)
    trials = dataset.numbers.get("n_trials", ones)
    counts = response if response.shape[1] == 2 else None
    if counts is not None:
        trials = counts[:, 0] + counts[:, 1]
        used &= trials > 0
        if not used.any():
            raise NoRowsError("Every row has zero trials or zero weight: there is nothing to fit.")
    if not used.all():
        freq_weights = np.where(used, freq_weights, 0.0)
        var_weights = np.where(used, var_weights, 1.0)
        trials = np.where(trials > 0, trials, 1.0)

    if counts is not None:
        endog = counts[:, 0] / trials
    elif response is given:
        endog = dataset.response  # the same object, so that it is saved once
    else:
        endog = response[:, 0]
    iweights = freq_weights if var_weights is ones else freq_weights * var_weights
    wnobs = rows.count if freq_weights is ones else freq_weights.sum()
    return WeightedResponse(endog, counts, freq_weights, var_weights, trials, iweights, wnobs)


def _rows_with_weight(numbers: dict[str, Array], rows: RowSelection) -> Array:
    used = np.ones(rows.count, dtype=bool)
    for name in ("freq_weights", "var_weights", "n_trials"):
        if name in numbers:
            weights = numbers[name]
            require(weights >= 0, weights, f"{name} must be non-negative", rows)
            used &= weights > 0
    if not used.any():
        raise NoRowsError("All weights are zero, so there is nothing to fit.")
    return used


def _checked(
    response: Array, names: Sequence[Any], family: families.Family, used: Array, rows: RowSelection
) -> Array:
    """Return a response of one or two columns that is in the family's range.

    A row that is not `used` may hold anything: if invalid, it takes a used row's value.
    """
    kind = type(family).__name__
    width = response.shape[1]
    if width != 1 and not (width == 2 and isinstance(family, families.Binomial)):
        raise ValueError(
            f"The response has {width} columns ({listing(names)}), but the {kind} family "
            "takes one. Only Binomial takes two: the counts of successes and of failures."
        )
    in_range, rule = _in_range(response, family)
    valid = in_range & np.isfinite(response)
    if valid.all():
        return response
    for column, valid_rows, name in zip(response.T, valid.T, names):
        what = f"The response {name!r}"
        require_finite(np.where(used, column, 0.0), what, rows)
        require(valid_rows | ~used, column, f"{what} of a {kind} model must be {rule}", rows)
    response = response.copy()
    response[~valid.all(axis=1)] = response[used.argmax()]
    return response


def _in_range(response: Array, family: families.Family) -> tuple[Array, str]:
    """Mark the values that the family allows, and describe those."""
    if isinstance(family, families.Binomial) and response.shape[1] == 1:
        rule = "between 0 and 1 (give counts as two columns, successes and failures)"
        return (response >= 0) & (response <= 1), rule
    power = getattr(family, "var_power", 0) if isinstance(family, families.Tweedie) else 0
    if power is None:  # it will be estimated, between 1 and 2
        power = 1
    if power >= 2 or isinstance(family, families.Gamma | families.InverseGaussian):
        return response > 0, "positive"
    of_counts = families.Binomial | families.Poisson | families.NegativeBinomial
    if power > 0 or isinstance(family, of_counts):
        return response >= 0, "non-negative"
    return np.isfinite(response), "finite"
