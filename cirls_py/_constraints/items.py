"""The words in which users state constraints: values that await a model."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._terms.finding import Target, as_target
from .._terms.lagged import DIRECTIONS
from .._terms.margins import Range
from .._utils.errors import ConstraintError, did_you_mean, listing
from .shape_kinds import SHAPES


@dataclass(frozen=True)
class Shape:
    name: Target
    shapes: tuple[str, ...]
    on: Range
    along: str | None = None
    skip: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class ByLabel:
    """Bounds for some levels or values; `names` are those of a Series' index."""

    labels: tuple[Any, ...]
    values: tuple[float, ...]
    names: tuple[Hashable, ...] = ()


Bound: TypeAlias = float | ByLabel | None


@dataclass(frozen=True)
class Limits:
    name: Target
    lb: Bound
    ub: Bound
    step: tuple[float, float] | None
    ref: Any
    exp: bool
    on: Range
    skip: tuple[Hashable, ...]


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


def _targets(names: tuple[Any, ...], caller: str) -> tuple[Target, ...]:
    if not names:
        raise ConstraintError(f"{caller} needs the name of at least one term.")
    return tuple(as_target(name, caller) for name in names)


def shape(
    name: Any, *shapes: str, on: Range = None, along: str | None = None, skip: Any = None
) -> Shape:
    """Give the effect of a variable a shape, on the link scale.

    The shape holds over the variable's whole range, at every level of a factor and every value
    of a number that it interacts with.

    Parameters
    ----------
    name : str or list of str
        A variable, a term, or the columns of a block (such as lags) in order.
    *shapes : {"pos", "neg", "inc", "dec", "cvx", "ccv", "valley", "peak"}
        Positive, negative, increasing, decreasing, convex, concave; none is strict. The sign
        of a factor or a curve is measured from its first level or lowest point; that of a
        column or a block is the sign of its coefficients. A valley falls and then rises, and a
        peak does the reverse; the turning point is estimated, and may be at an end.
    on : (low, high), optional
        The closed range to which the shapes are limited: values of the variable, levels of a
        factor, or positions in a block. None leaves an end open.
    along : {"lag", "overall", "exposure"}, optional
        Required for a cross-basis. The shape holds from lag to lag, for the effect of every
        exposure against the lowest; for the exposure's curve summed over the lags; or for that
        curve at each lag.
    skip : level or list of levels, optional
        Levels that stay free, such as "Missing". Their neighbours are compared with each other.

    Returns
    -------
    Shape
        An item for a model's `constraints`.

    Examples
    --------
    >>> plateau = shape("dose", "inc", "ccv")
    >>> fading = shape("pm10", "pos", "dec", along="lag")
    >>> least_risk = shape("temperature", "valley")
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
    if along is not None and not (isinstance(along, str) and along in DIRECTIONS):
        raise ConstraintError(
            f"along={along!r} is not a direction; expected {listing([*map(repr, DIRECTIONS)])}."
        )
    return Shape(
        as_target(name, "shape"), tuple(dict.fromkeys(shapes)), as_range(on), along, _levels(skip)
    )


def limits(
    name: Any,
    lb: Any = None,
    ub: Any = None,
    *,
    step: tuple[float | None, float | None] | None = None,
    ref: Any = None,
    exp: bool = False,
    on: Range = None,
    skip: Any = None,
) -> Limits:
    """Limit the numbers in the results' ``effect(name, ref=ref, exp=exp)``, in any coding.

    Parameters
    ----------
    name : str or list of str
        As in `effect`. A cross-basis's effect is its sum over the lags.
    lb, ub : float, Series or dict, optional
        One bound for every level, or for every point of a curve. Or bounds by level or by value,
        such as an earlier fit's ``effect(name)["effect"]``; the others then stay free.
    step : (low, high), optional
        Bounds on the change from each level to the next, or on a curve's slope for one unit.
        None leaves an end open.
    ref : scalar, optional
        The level or value from which the effect is measured; by default as in `effect`.
    exp : bool, default False
        Whether all the bounds are ratios, such as relativities.
    on, skip
        As in `shape`: the range in which the limits hold, and levels that stay free.

    Returns
    -------
    Limits
        An item for a model's `constraints`.

    Examples
    --------
    >>> capped = limits("region", 0.7, 1.5, exp=True)
    >>> gradual = limits("age_band", step=(0.9, 1.1), exp=True, skip="Missing")
    >>> agreed = limits("region", ub={"north": 0.1, "south": 0.25}, ref="centre")
    """
    target = as_target(name, "limits")
    if lb is None and ub is None and step is None:
        raise ConstraintError(f"limits({name!r}) needs lb, ub or step.")
    exp = bool(exp)
    lower = _bound(lb, "lb", -math.inf, exp)
    upper = _bound(ub, "ub", math.inf, exp)
    steps = None if step is None else _step(step, exp)
    return Limits(target, lower, upper, steps, copy.copy(ref), exp, as_range(on), _levels(skip))


def _bound(given: Any, what: str, open_end: float, exp: bool) -> Bound:
    if given is None:
        return None
    if not isinstance(given, pd.Series | Mapping):
        if pd.api.types.is_list_like(given):
            raise ConstraintError(
                f"{what} of limits is a {type(given).__name__}; expected a number, or a Series or "
                "dict by level, such as res.effect(name)['effect']."
            )
        return _limit(given, what, open_end, exp)
    if not len(given):
        raise ConstraintError(f"{what} of limits is empty; expected bounds by level, or None.")
    labels = tuple(given.keys())
    values = tuple(_limit(x, f"{what}[{label!r}]", open_end, exp) for label, x in given.items())
    return ByLabel(labels, values, tuple(given.index.names) if isinstance(given, pd.Series) else ())


def _step(step: Any, exp: bool) -> tuple[float, float]:
    ends = step.tolist() if isinstance(step, np.ndarray) else step
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        example = "(0.9, 1.1)" if exp else "(-0.1, 0.1)"
        raise ConstraintError(
            f"step={step!r:.60} is not a range; expected (low, high), such as {example}, with None "
            "for an open end."
        )
    low = _limit(ends[0], "The low end of step", -math.inf, exp)
    high = _limit(ends[1], "The high end of step", math.inf, exp)
    if low > high:
        raise ConstraintError(f"step={step!r} is empty; expected (low, high) with low <= high.")
    return low, high


def _limit(value: Any, what: str, open_end: float, exp: bool) -> float:
    """Validate one bound; `open_end` is the infinity that stands for none."""
    if value is None:
        return open_end
    if not isinstance(value, Real) or math.isnan(value) or value == -open_end:
        raise ConstraintError(
            f"{what} of limits is {value!r:.60}; expected a number, or None or {open_end} for no "
            "limit."
        )
    number = float(value)
    is_ratio = number > 0 or (open_end < 0 and number in (0, open_end))
    if exp and not is_ratio:
        raise ConstraintError(
            f"{what} of limits is {number:g}, but with exp=True it is a ratio, which is above 0: "
            "0.9 for 10% less, and 1.1 for 10% more."
        )
    return number


def as_range(on: Any) -> Range:
    """Validate the argument ``on=(low, high)``."""
    if on is None:
        return None
    ends = tuple(on) if hasattr(on, "__iter__") and not isinstance(on, str) else ()
    if len(ends) != 2 or any(isinstance(end, Real) and math.isnan(end) for end in ends):
        raise ConstraintError(
            f"on={on!r} is not a range; expected (low, high), with None for an open end."
        )
    low, high = (end.item() if isinstance(end, np.number) else end for end in ends)
    return low, high


def _levels(skip: Any) -> tuple[Hashable, ...]:
    if skip is None:
        return ()
    levels = tuple(skip) if pd.api.types.is_list_like(skip) else (skip,)
    if not all(isinstance(level, Hashable) for level in levels):
        raise ConstraintError(f"skip is {skip!r:.60}; expected a level, or a list of levels.")
    return levels


def bounds(*names: Any, lb: Any = -math.inf, ub: Any = math.inf) -> TermBounds:
    """Bound every coefficient of some terms; `limits` bounds their effects, in any coding.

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
    lower = -math.inf if lb is None else copy.copy(lb)
    upper = math.inf if ub is None else copy.copy(ub)
    return TermBounds(_targets(names, "bounds"), lower, upper)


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
