"""Checks of a model's arguments, each with an error that names the cause."""

import copy
import inspect
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import DomainWarning, MissingDataError

from .._utils.errors import did_you_mean, listing, warn
from .._utils.typing import Array
from .rows import RowSelection

_FROM_OTHER_PACKAGES = {
    "weights": "Use var_weights for R's prior weights, or freq_weights for repeated rows.",
    "sample_weight": "Use var_weights for precision weights, or freq_weights for repeated rows.",
    "link": "The link belongs to the family: family=sm.families.Gamma(sm.families.links.Log()).",
    "na_action": "Use missing='drop' or missing='raise'.",
    "constr": "Did you mean 'constraints'? It takes strings, and items such as cirls.shape().",
    "maxit": "Pass maxiter to fit().",
    "epsilon": "Pass tol to fit().",
    "start": "Pass start_params to fit().",
    "control": "Pass the options, such as maxiter, tol and qp_solver, to fit().",
}


class NonFiniteError(MissingDataError, ValueError):
    """The data hold NaN or infinity. statsmodels' own error for this is not a ValueError."""


class NoRowsError(ValueError):
    """No row is left to fit, which is an error for a model but not for a part of its data."""


def reject_keywords(cls: Any, unknown: Iterable[str]) -> NoReturn:
    """Raise a TypeError for the first of these keywords, with the likeliest remedy."""

    def keywords(*methods: str) -> list[str]:
        return [
            name
            for base in cls.__mro__
            for method in methods
            if method in vars(base)
            for name, parameter in inspect.signature(getattr(base, method)).parameters.items()
            if parameter.default is not parameter.empty and not name.startswith("_")
        ]

    name = next(iter(unknown))
    known = [*keywords("__init__"), "hasconst"]
    for_formulas = [*keywords("from_formula"), "eval_env"]
    if name in _FROM_OTHER_PACKAGES:
        hint = " " + _FROM_OTHER_PACKAGES[name]
    elif name in keywords("fit"):
        hint = f" It is an argument of fit(): write .fit({name}=...)."
    elif name in (*for_formulas, "formula", "data"):
        hint = " It is an argument of from_formula()."
    else:
        hint = did_you_mean(name, known + for_formulas)
    raise TypeError(f"{cls.__name__} got an unexpected keyword argument {name!r}.{hint}")


def own_family(family: Any) -> families.Family:
    """Return a copy of the family: a binomial one is about to hold this model's trials."""
    if family is None:
        return families.Gaussian()
    if not isinstance(family, families.Family):
        names = {cls.__name__.lower(): cls.__name__ for cls in families.Family.__subclasses__()}
        given = str(getattr(family, "__name__", family)).lower().removeprefix("quasi")
        raise TypeError(
            "family must be an instance of a statsmodels family, such as "
            f"sm.families.{names.get(given, 'Poisson')}() with the parentheses; got {family!r}."
        )
    if not isinstance(family.link, tuple(getattr(family, "safe_links", [object]))):
        warn(
            f"The {type(family.link).__name__} link function does not respect the domain of the "
            f"{type(family).__name__} family.",
            DomainWarning,
        )
    return copy.copy(family)


def require_log_link(family: Any) -> None:
    """Raise an error unless the family's link is the one with which an exposure makes sense."""
    if not isinstance(family.link, families.links.Log):
        raise ValueError(
            "exposure can only be used with the log link function; use offset with the "
            f"{type(family.link).__name__} link."
        )


def missing_option(missing: Any) -> str:
    """Return statsmodels' ``missing`` option, checked."""
    if not isinstance(missing, str) or missing not in ("none", "drop", "raise"):
        raise ValueError(f"missing must be 'none', 'drop' or 'raise', not {missing!r}.")
    return missing


def where(bad: Array, rows: RowSelection) -> str:
    """Describe the rows that are marked as bad, by label if they have labels."""
    positions = np.flatnonzero(bad)
    if rows.index is not None:
        positions = rows.index[positions]
    elif rows.positions is not None:
        positions = rows.positions[positions]
    return f"row{'s' if len(positions) > 1 else ''} {listing(positions.tolist(), 5)}"


def require_finite(values: Array, what: str, rows: RowSelection) -> None:
    """Raise an error that says where a vector holds NaN or infinity, if it does."""
    if np.isfinite(values).all():
        return
    if (missing := np.isnan(values)).any():
        raise NonFiniteError(
            f"{what} has missing values (NaN) in {where(missing, rows)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    raise NonFiniteError(
        f"{what} has infinite values (inf) in {where(np.isinf(values), rows)}. Correct or remove "
        "those rows; the logarithm of zero is a common cause."
    )


def present_rows(arguments: Sequence[Any]) -> Array:
    """Mark the rows in which no argument of a spline or other fitted transform is missing."""
    values = np.column_stack([np.asarray(argument) for argument in arguments])
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise NonFiniteError("its argument has infinite values (inf); correct or remove those rows")
    return ~pd.isna(values).any(axis=1)


def require(valid: Array, values: Array, rule: str, rows: RowSelection) -> None:
    """Raise an error that states the rule and the rows that break it, if any do."""
    if not valid.all():
        raise ValueError(f"{rule}, but is {values[~valid][0]:g} in {where(~valid, rows)}.")


def checked_response(
    endog: Array, names: Sequence[Any], family: Any, used: Array | None, rows: RowSelection
) -> Array:
    """Return a copy of a response of one or two columns that is in the family's range.

    A row that is not ``used`` may hold anything: if invalid, it takes a used row's value.
    """
    kind = type(family).__name__
    binomial = isinstance(family, families.Binomial)
    if endog.shape[1] != 1 and not (binomial and endog.shape[1] == 2):
        raise ValueError(
            f"The response has {endog.shape[1]} columns ({listing(names)}), but the {kind} family "
            "takes one. Only Binomial takes two: the counts of successes and of failures."
        )
    power = getattr(family, "var_power", 0) if isinstance(family, families.Tweedie) else 0
    if binomial and endog.shape[1] == 1:
        valid = (endog >= 0) & (endog <= 1)
        rule = "between 0 and 1 (give counts as two columns, successes and failures)"
    elif power >= 2 or isinstance(family, families.Gamma | families.InverseGaussian):
        valid, rule = endog > 0, "positive"
    elif power > 0 or binomial or isinstance(family, families.Poisson | families.NegativeBinomial):
        valid, rule = endog >= 0, "non-negative"
    else:
        valid, rule = np.isfinite(endog), "finite"
    valid = valid & np.isfinite(endog)
    endog = endog.copy()
    if valid.all():
        return endog
    excused = np.zeros(len(endog), dtype=bool) if used is None else ~used
    for column, fine, name in zip(endog.T, valid.T, names):
        what = f"The response {name!r}"
        require_finite(np.where(excused, 0.0, column), what, rows)
        require(fine | excused, column, f"{what} of a {kind} model must be {rule}", rows)
    endog[~valid.all(axis=1)] = endog[excused.argmin()]
    return endog
