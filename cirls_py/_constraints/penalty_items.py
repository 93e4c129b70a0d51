"""The words in which users state penalties: values that await a model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

from .._terms.finding import Target, as_target
from .._utils.errors import ConstraintError

# A penalty's weight, or how the data choose it: by "reml", or for None by GCV.
Weight: TypeAlias = float | Literal["reml"] | None
# The same for an absolute penalty.
AbsoluteWeight: TypeAlias = float | Literal["cv", "bic"]


@dataclass(frozen=True)
class Roughness:
    name: Target
    lam: Weight


@dataclass(frozen=True)
class Ridge:
    name: Target
    lam: Weight


@dataclass(frozen=True)
class Lasso:
    names: tuple[Target, ...]
    lam: AbsoluteWeight


@dataclass(frozen=True)
class Fuse:
    name: Target
    lam: AbsoluteWeight


PenaltyItem: TypeAlias = Roughness | Ridge | Lasso | Fuse


def roughness(name: Any, lam: Weight = None) -> Roughness:
    """Penalise the roughness of a variable's effect.

    The fit minimises the deviance plus `lam` times the integral of a spline's squared second
    derivative, or the sum of the squared second differences of a factor's level effects or of
    a block's coefficients.

    Parameters
    ----------
    name : str or list of str
        A variable, a term, or the columns of a block in order.
    lam : float or "reml", optional
        The penalty's weight, zero or more. "reml" chooses it by restricted maximum likelihood,
        and None by generalised cross-validation.

    Returns
    -------
    Roughness
        An item for a model's `penalty`.

    Examples
    --------
    >>> roughness("age", lam="reml")
    Roughness(name='age', lam='reml')
    """
    return Roughness(as_target(name, "roughness"), _weight(lam))


def ridge(name: Any, lam: Weight = "reml") -> Ridge:
    """Shrink a factor's level effects toward their mean, or other coefficients toward zero.

    The fit minimises the deviance plus `lam` times the sum of the squared distances. For a factor
    it is the same in any coding, and at prediction an unseen level gets the mean effect.

    Parameters
    ----------
    name : str or list of str
        A variable, a term, or the columns of a block.
    lam : float, "reml" or None, default "reml"
        As in `roughness`.

    Returns
    -------
    Ridge
        An item for a model's `penalty`.

    Examples
    --------
    >>> ridge("postcode")
    Ridge(name='postcode', lam='reml')
    """
    return Ridge(as_target(name, "ridge"), _weight(lam))


def lasso(*names: Any, lam: AbsoluteWeight = "cv") -> Lasso:
    """Shrink coefficients toward zero, and set some exactly to it.

    The fit minimises half the deviance plus `lam` times the sum of the coefficients' absolute
    values. The columns are not standardised. Intervals are those of the model without this penalty,
    widened to hold the estimate.

    Parameters
    ----------
    *names : str or list of str
        Terms or coefficients; by default all but the intercept.
    lam : float, "cv" or "bic", default "cv"
        The penalty's weight, zero or more. "cv" chooses it by five-fold cross-validation, from the
        seed of `fit`, and "bic" by Schwarz's criterion.

    Returns
    -------
    Lasso
        An item for a model's `penalty`.

    Examples
    --------
    >>> lasso("tv", "radio", lam="bic")
    Lasso(names=('tv', 'radio'), lam='bic')
    """
    if any(isinstance(name, Real) for name in names):
        raise ConstraintError("lasso takes names. Give its weight by keyword, as lasso(lam=...).")
    return Lasso(tuple(as_target(name, "lasso") for name in names), _absolute_weight(lam))


def fuse(name: Any, lam: AbsoluteWeight = "cv") -> Fuse:
    """Merge neighbouring levels of an ordered factor, exactly.

    The fit minimises half the deviance plus `lam` times the sum of the absolute differences between
    neighbouring levels' effects, which is the same in any coding.

    Parameters
    ----------
    name : str or list of str
        A factor, or the columns of a block in order.
    lam : float, "cv" or "bic", default "cv"
        As in `lasso`.

    Returns
    -------
    Fuse
        An item for a model's `penalty`.

    Examples
    --------
    >>> fuse("bonus_malus")
    Fuse(name='bonus_malus', lam='cv')
    """
    return Fuse(as_target(name, "fuse"), _absolute_weight(lam))


def _absolute_weight(lam: Any) -> AbsoluteWeight:
    if isinstance(lam, str) and lam.lower() in ("cv", "bic"):
        return "cv" if lam.lower() == "cv" else "bic"
    if isinstance(lam, bool) or not (isinstance(lam, Real) and 0 <= float(lam) < math.inf):
        raise ConstraintError(
            f"lam is {lam!r:.60}; expected a finite number >= 0, 'cv' to choose it by "
            "cross-validation, or 'bic' to choose it by Schwarz's criterion."
        )
    return float(lam)


def _weight(lam: Any) -> Weight:
    if isinstance(lam, str) and lam.lower() == "reml":
        return "reml"
    if lam is not None and not (isinstance(lam, Real) and 0 <= float(lam) < math.inf):
        raise ConstraintError(
            f"lam is {lam!r}; expected a finite number >= 0, 'reml' to choose it by restricted "
            "maximum likelihood, or None to choose it by generalised cross-validation."
        )
    return None if lam is None else float(lam)
