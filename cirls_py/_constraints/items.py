"""The words in which users state constraints and penalties: values that await a model."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from .._terms.finding import Target, as_target
from .._terms.lagged import DIRECTIONS
from .._utils.errors import ConstraintError, did_you_mean, listing
from .shape_kinds import SHAPES

# A penalty's weight, or how the data choose it: by "reml", or for None by GCV.
Weight: TypeAlias = float | Literal["reml"] | None


@dataclass(frozen=True)
class Shape:
    name: Target
    shapes: tuple[str, ...]
    on: tuple[Any, Any] | None
    along: str | None = None


@dataclass(frozen=True)
class TermBounds:
    names: tuple[Target, ...]
    lb: Any
    ub: Any


@dataclass(frozen=True)
class ZeroSum:
    names: tuple[Target, ...]
    group: bool


@dataclass(frozen=True)
class Simplex:
    names: tuple[Target, ...]


@dataclass(frozen=True)
class Roughness:
    name: Target
    lam: Weight


@dataclass(frozen=True)
class Ridge:
    name: Target
    lam: Weight


def _targets(names: tuple[Any, ...], caller: str) -> tuple[Target, ...]:
    if not names:
        raise ConstraintError(f"{caller} needs the name of at least one term.")
    return tuple(as_target(name, caller) for name in names)


def shape(
    name: Any, *shapes: str, on: tuple[Any, Any] | None = None, along: str | None = None
) -> Shape:
    """Give the effect of a variable a shape, on the link scale.

    The shape holds over the variable's whole range, at every level of a factor and every value
    of a number that it interacts with.

    Parameters
    ----------
    name : str or list of str
        A variable, a term, or the columns of a block (such as lags) in order.
    *shapes : {"pos", "neg", "inc", "dec", "cvx", "ccv"}
        Positive, negative, increasing, decreasing, convex, concave; none is strict. The sign
        of a factor or a curve is measured from its first level or lowest point; that of a
        column or a block is the sign of its coefficients.
    on : (low, high), optional
        The closed range to which the shapes are limited: values of the variable, levels of a
        factor, or positions in a block. None leaves an end open.
    along : {"lag", "overall", "exposure"}, optional
        Required for a cross-basis. The shape holds for the slopes from lag to lag, which needs a
        linear exposure; for the exposure's curve summed over the lags; or for it at each lag.

    Returns
    -------
    Shape
        An item for a model's `constraints`.

    Examples
    --------
    >>> plateau = shape("dose", "inc", "ccv")
    >>> fading = shape("pm10", "pos", "dec", along="lag")
    >>> peak = [shape("age", "inc", on=(None, 50)), shape("age", "dec", on=(50, None))]
    """
    if not shapes:
        raise ConstraintError(f"shape({name!r}) needs one or more of {listing(list(SHAPES))}.")
    for word in shapes:
        if not isinstance(word, str) or word not in SHAPES:
            in_full = {kind.description: short for short, kind in SHAPES.items()}
            hint = did_you_mean(in_full.get(str(word), str(word)), SHAPES)
            raise ConstraintError(
                f"{word!r} is not a shape; expected {listing(list(SHAPES))}, each as an argument "
                f"of its own.{hint}"
            )
    if on is not None:
        ends = tuple(on) if hasattr(on, "__iter__") and not isinstance(on, str) else ()
        if len(ends) != 2 or any(isinstance(end, Real) and math.isnan(end) for end in ends):
            raise ConstraintError(
                f"on={on!r} is not a range; expected (low, high), with None for an open end."
            )
        on = tuple(end.item() if isinstance(end, np.number) else end for end in ends)
    if along is not None and not (isinstance(along, str) and along in DIRECTIONS):
        raise ConstraintError(
            f"along={along!r} is not a direction; expected {listing([*map(repr, DIRECTIONS)])}."
        )
    return Shape(as_target(name, "shape"), tuple(dict.fromkeys(shapes)), on, along)


def bounds(*names: Any, lb: Any = -math.inf, ub: Any = math.inf) -> TermBounds:
    """Bound every coefficient of some terms.

    Parameters
    ----------
    *names : str
        Terms or coefficients.
    lb, ub : float or array_like, optional
        One bound for all, or one for each coefficient in the order named.

    Returns
    -------
    TermBounds
        An item for a model's `constraints`.

    Examples
    --------
    >>> harmful = bounds("pm10", "no2", lb=0)
    """
    lb, ub = -math.inf if lb is None else lb, math.inf if ub is None else ub
    return TermBounds(_targets(names, "bounds"), copy.copy(lb), copy.copy(ub))


def zerosum(*names: Any, group: bool = False) -> ZeroSum:
    """Make the coefficients of some terms sum to zero.

    Parameters
    ----------
    *names : str or list of str
        Terms or coefficients. A list counts as one term.
    group : bool, default False
        Whether each term sums to zero by itself, instead of all together.

    Returns
    -------
    ZeroSum
        An item for a model's `constraints`.

    Examples
    --------
    >>> log_contrast = zerosum("log_sand", "log_silt", "log_clay")
    """
    return ZeroSum(_targets(names, "zerosum"), bool(group))


def simplex(*names: Any) -> Simplex:
    """Make the coefficients of some terms non-negative, with a sum of one.

    Parameters
    ----------
    *names : str or list of str
        Terms or coefficients.

    Returns
    -------
    Simplex
        An item for a model's `constraints`.

    Examples
    --------
    >>> portfolio = simplex("bonds", "stocks", "cash")
    """
    return Simplex(_targets(names, "simplex"))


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


def _weight(lam: Any) -> Weight:
    if isinstance(lam, str) and lam.lower() == "reml":
        return "reml"
    if lam is not None and not (isinstance(lam, Real) and 0 <= float(lam) < math.inf):
        raise ConstraintError(
            f"lam is {lam!r}; expected a finite number >= 0, 'reml' to choose it by restricted "
            "maximum likelihood, or None to choose it by generalised cross-validation."
        )
    return None if lam is None else float(lam)
