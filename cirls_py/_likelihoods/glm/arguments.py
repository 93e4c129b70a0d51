"""Checks of a GLM's family and keywords, each with an error that names the cause."""

import copy
import inspect
from collections.abc import Iterable
from typing import Any, NoReturn

from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import DomainWarning

from ..._utils.errors import did_you_mean, warn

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
    name = next(iter(unknown))
    known = [*_keywords(cls, "__init__"), "hasconst"]
    for_formulas = [*_keywords(cls, "from_formula"), "eval_env"]
    if name in _FROM_OTHER_PACKAGES:
        hint = " " + _FROM_OTHER_PACKAGES[name]
    elif name in _keywords(cls, "fit"):
        hint = f" It is an argument of fit(): write .fit({name}=...)."
    elif name in (*for_formulas, "formula", "data"):
        hint = " It is an argument of from_formula()."
    else:
        hint = did_you_mean(name, known + for_formulas)
    raise TypeError(f"{cls.__name__} got an unexpected keyword argument {name!r}.{hint}")


def _keywords(cls: type, method: str) -> list[str]:
    """Return the optional arguments of a method, in a class or any of its bases."""
    return [
        name
        for base in cls.__mro__
        if method in vars(base)
        for name, parameter in inspect.signature(getattr(base, method)).parameters.items()
        if parameter.default is not parameter.empty and not name.startswith("_")
    ]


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
