"""``bs``: B-splines as patsy and formulaic define them, continued beyond their boundary."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils.errors import warn
from .._utils.typing import Array
from .basis import EngineCall, column_count
from .piecewise import Piecewise
from .spline import Spline, quantile_knots

# formulaic's choices of what happens beyond the boundary; None is a straight line.
_EXTRAPOLATIONS = (None, "raise", "clip", "na", "zero", "extend")


class BSplines(Spline):
    """B-splines, with the engines' arguments; the first is left out unless it is asked for."""

    name = "bs"
    engine_names = ("bs",)
    extrapolation: str | None = None
    shaped = False

    def __init__(
        self,
        x: Array,
        df: Any = None,
        knots: Any = None,
        degree: Any = 3,
        include_intercept: bool = False,
        lower_bound: Any = None,
        upper_bound: Any = None,
        extrapolation: Any = None,
    ) -> None:
        self.degree = column_count(degree, "degree of bs()", 0)
        self.extrapolation = getattr(extrapolation, "value", extrapolation)
        if self.extrapolation not in _EXTRAPOLATIONS:
            raise ValueError(f"extrapolation is {extrapolation!r}; expected {_EXTRAPOLATIONS}.")
        fewest = self.degree + 1 if include_intercept else self.degree
        self._set_boundary(x, lower_bound, upper_bound)
        self._set_knots(x, df, knots, fewest)
        if self.extrapolation == "extend" and knots is None:
            # formulaic then counts the values beyond the boundary too.
            self._set_knots(x, df, quantile_knots(x, len(self.knots)), fewest)
        self._select(include_intercept)
        self.seen = min(x.min(), self.boundary[0]), max(x.max(), self.boundary[1])
        if self.extrapolation is None and self.seen != self.boundary:
            raise ValueError(
                f"The data fall outside the outermost knots of bs(), {self._range()}. Leave the "
                "bounds out, or use ns() with boundary_knots."
            )

    @classmethod
    def adopt(cls, call: EngineCall) -> BSplines:
        degree = call.argument("degree", 3, 3)
        knots = call.knots[degree + 1 : -degree - 1]
        ends = call.knots[[0, -1]]
        intercept = call.argument("include_intercept", 4, False)
        extrapolation = call.argument("extrapolation", 7, None)
        return cls(ends, None, knots, degree, intercept, ends[0], ends[1], extrapolation)

    @classmethod
    def for_formulaic(cls, function: Callable[..., Any]) -> Callable[..., Any]:
        from formulaic.materializers import FactorValues

        @functools.wraps(function)
        def bs(*args: Any, _state: Any = None, **kwargs: Any) -> Any:
            _state = {} if _state is None else _state  # formulaic gives a nested call none at first

            def argument(name: str, position: int, default: Any) -> Any:
                return args[position] if len(args) > position else kwargs.get(name, default)

            if "knots" in _state and "basis" not in _state:  # fitted by formulaic's own bs
                knots = np.array(_state["knots"], dtype=float)
                _state["basis"] = cls.adopt(EngineCall(knots, function, argument, knots.copy))
            values = np.column_stack([function(*args, _state=_state, **kwargs)])
            intercept = bool(argument("include_intercept", 4, False))
            return FactorValues(
                dict(enumerate(values.T, start=0 if intercept else 1)),
                kind="numerical",
                spans_intercept=intercept,
                drop_field=0,
                format="{name}[{field}]",
                encoded=False,
            )

        return bs

    def columns(self, x: Array, order: int = 0) -> Array:
        beyond = (x < self.boundary[0]) | (x > self.boundary[1])
        if not beyond.any():
            return super().columns(x, order)
        where = f"outside the outermost knots of bs(), {self._range()}"
        if self.extrapolation == "raise":
            raise ValueError(f"Some values fall {where}, and extrapolation='raise' was given.")
        if self.extrapolation is None:
            warn(f"Some values fall {where}, so the curve is continued in a straight line.")
            return super().columns(x, order)
        unseen = (x < self.seen[0]) | (x > self.seen[1])
        if self.shaped and self.extrapolation in ("extend", "zero") and unseen.any():
            warn(
                f"Some values fall {where}, where extrapolation={self.extrapolation!r} leaves the "
                "shape unenforced. Without that argument the curve continues in a straight line."
            )
        values = self._spline()(x if self.extrapolation == "extend" else x.clip(*self.boundary))
        if self.extrapolation in ("na", "zero"):
            values[beyond] = np.nan if self.extrapolation == "na" else 0.0
        return values

    def pieces(self) -> Piecewise:
        return Piecewise.from_derivatives(self._spline(), self.degree, self._joins())

    def mark_shaped(self) -> None:
        self.shaped = True
