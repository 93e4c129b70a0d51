"""Checks of a GLM's family, response and keywords, each with an error that names the cause."""

import copy
import inspect
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import DomainWarning

from ..._data.checks import require, require_finite
from ..._data.rows import RowSelection
from ..._utils.errors import did_you_mean, listing, warn
from ..._utils.typing import Array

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


def reject_keywords(cls: type, unknown: Iterable[str]) -> NoReturn:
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


def require_log_link(family: families.Family) -> None:
    """Raise an error unless the family's link is the one with which an exposure makes sense."""
    if not isinstance(family.link, families.links.Log):
        raise ValueError(
            "exposure can only be used with the log link function; use offset with the "
            f"{type(family.link).__name__} link."
        )


def checked_response(
    endog: Array,
    names: Sequence[Any],
    family: families.Family,
    used: Array | None,
    rows: RowSelection,
) -> Array:
    """Return a response of one or two columns that is in the family's range.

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
        valid = endog > 0
        rule = "positive"
    elif power > 0 or binomial or isinstance(family, families.Poisson | families.NegativeBinomial):
        valid = endog >= 0
        rule = "non-negative"
    else:
        valid = np.isfinite(endog)
        rule = "finite"
    valid = valid & np.isfinite(endog)
    if valid.all():
        return endog
    endog = endog.copy()
    excused = np.zeros(len(endog), dtype=bool) if used is None else ~used
    for column, fine, name in zip(endog.T, valid.T, names):
        what = f"The response {name!r}"
        require_finite(np.where(excused, 0.0, column), what, rows)
        require(fine | excused, column, f"{what} of a {kind} model must be {rule}", rows)
    endog[~valid.all(axis=1)] = endog[excused.argmin()]
    return endog
