"""The protocol that every basis follows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._data.checks import NonFiniteError
from .._utils.limits import MAX_COEFFICIENTS
from .._utils.typing import Array
from .._validation.numbers import as_scalar
from .piecewise import Piecewise
from .units import Units


class EngineCall(NamedTuple):
    """A call of a formula engine's own transform, as it was fitted.

    `columns` repeats the call at other points, and `argument(name, position, default)` reads one
    of its arguments. `x` returns the values that it was fitted to.
    """

    knots: Array
    columns: Callable[[Array], Array]
    argument: Callable[[str, int, Any], Any]
    x: Callable[[], Array]


class Basis:
    """Functions of one variable, whose knots were placed once and are remembered.

    A basis with a `name` is a function in formulas: ``name(x, ...)`` builds ``cls(x, ...)`` from
    the values of x that are present, as floats, and calls `columns` on these and on new values.
    A basis with `engine_names` describes the engines' own transforms of those names: see `adopt`.
    Saved results hold instances by their attributes.
    """

    name: ClassVar[str] = ""
    engine_names: ClassVar[Sequence[str]] = ()
    # Whether each row of the columns depends on that row's value of x alone.
    row_by_row: ClassVar[bool] = True
    # Whether x may be a matrix, with several values of the variable in each row.
    takes_matrix: ClassVar[bool] = False

    units = Units()
    # A spline's boundary knots, between which its shape holds and its roughness is integrated.
    boundary: tuple[float, float] | None = None

    def columns(self, x: Array) -> Array:
        """Return the functions' values, one row for each of these finite numbers."""
        raise NotImplementedError

    def pieces(self) -> Piecewise | None:
        """Return the columns as piecewise polynomials, which give derivatives and roughness.

        Without them, shapes and roughness are taken at the variable's observed values.
        """
        return None

    def one_period(self) -> Piecewise | None:
        """Return the columns between the `boundary` knots, if they repeat beyond them."""
        return None

    def defect(self, x: Array) -> str:
        """Return the reason, with its remedy, if the knots make the columns dependent at `x`."""
        return ""

    def mark_shaped(self) -> None:
        """Take note that the model gives this basis a shape."""

    @classmethod
    def adopt(cls, call: EngineCall) -> Basis:
        """Return the basis that an engine's transform computes."""
        return cls(call)  # type: ignore[call-arg]

    @classmethod
    def for_formulaic(cls, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the formula function as formulaic is to call it."""
        return function

    @classmethod
    def fit(cls, x: Any, *args: Any, **kwargs: Any) -> Basis:
        """Place the knots, given a call's arguments as the user wrote them."""
        basis = object.__new__(cls)
        basis.units = Units.of(x)
        values = basis.numbers(x)
        if np.isnan(values).all():
            raise ValueError(f"{cls.name}() has no values of its variable to place knots on.")
        cls.__init__(basis, values[~np.isnan(values)], *args, **kwargs)  # type: ignore[call-arg]
        return basis

    def evaluate(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        """Return the columns for a call's arguments, with NaN where x is missing."""
        values = self.numbers(x)
        present = ~np.isnan(values)
        found = self.columns(values[present])
        if present.all():
            return found
        columns = np.full((len(values), found.shape[1]), np.nan)
        columns[present] = found
        return columns

    def numbers(self, x: Any, what: str = "The variable") -> Array:
        """Read one column of numbers, or of dates as days."""
        what = f"{what} of {self.name}()"
        values = np.atleast_1d(self.units.numbers(x, what))
        if values.size != len(values):
            raise ValueError(f"{what} has shape {values.shape}; expected one column.")
        if np.isinf(values).any():
            raise NonFiniteError(f"{what} has infinite values; expected finite numbers or NaN.")
        return values.ravel()


def whole_number(value: Any, what: str, least: int) -> int:
    """Validate a count, such as degrees of freedom."""
    if not (as_scalar(value) >= least and as_scalar(value) % 1 == 0):
        raise ValueError(f"{what} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def column_count(value: Any, what: str, least: int) -> int:
    """Validate a count of columns, before any memory is spent on them."""
    count = whole_number(value, what, least)
    if count > MAX_COEFFICIENTS:
        raise ValueError(
            f"{what} is {count:,}, over the limit of {MAX_COEFFICIENTS:,} coefficients. Use a "
            "lower one; a few dozen suit most curves."
        )
    return count
