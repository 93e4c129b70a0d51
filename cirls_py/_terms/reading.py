"""A numeric factor's code, read as piecewise polynomials in a monotone function of its variable.

Only operations whose effect on a shape is known are read; any other raises `Unreadable`, and the
caller falls back on observed values. A reading is compared with what the engine computed.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._bases.basis import Basis
from .._bases.piecewise import CANCELLATION, SUBDIVISIONS, Piecewise, horner
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .factors import Factor
from .variable import Variable

# A higher whole power is read as a monotone transform, not multiplied out.
MAX_POWER = 20
# A reading must match the engine's values to this share of each column: single precision passes.
_READING_ERROR = 1e-4


class Unreadable(Exception):
    """The code is not a piecewise polynomial. It is caught within this package."""


class ChainRule(NamedTuple):
    """How convexity in x is read on an axis u.

    The second derivative of g(u) with respect to x has the sign of
    ``(constant + linear * u) * g''(u) + first * g'(u)``.
    """

    constant: float = 0.0
    linear: float = 0.0
    first: float = 0.0


_IDENTITY_RULE = ChainRule(constant=1.0)


@dataclass(frozen=True, eq=False)
class Axis:
    """A monotone function ``u = forward(x)`` on the range from `low` to `high`.

    Its `chain_rule` is None if it is not known.
    """

    low: float
    high: float
    forward: Callable[[Array], Array] = np.asarray
    chain_rule: ChainRule | None = _IDENTITY_RULE

    @property
    def is_identity(self) -> bool:
        return self.forward is np.asarray

    @property
    def ends(self) -> Array:
        return self.forward(np.array([self.low, self.high]))

    def backward(self, u: Array) -> Array:
        """Invert `forward` over the range, by bisection."""
        if self.is_identity:
            return u
        x = np.full(len(u), self.low)
        direction = np.sign(np.diff(self.ends))
        for halving in range(1, 51):
            trial = x + (self.high - self.low) / 2**halving
            x = np.where(direction * (u - self.forward(trial)) >= 0, trial, x)
        return x

    def matches(self, other: Axis) -> bool:
        x = np.linspace(self.low, self.high, 11)
        return self is other or np.array_equal(self.forward(x), other.forward(x))


@dataclass(frozen=True, eq=False)
class Reading:
    """Functions of an `axis`, which a constant lacks.

    `support` is the stretch of the axis between the boundary knots of any splines.
    """

    pieces: Piecewise
    axis: Axis | None = None
    support: tuple[float, float] | None = None

    def at(self, x: Array) -> Array:
        return self.pieces(x if self.axis is None else self.axis.forward(x))

    def combined(self, other: Reading, pieces: Piecewise) -> Reading:
        if self.axis and other.axis and not self.axis.matches(other.axis):
            raise Unreadable("different transforms of the variable are mixed")
        support = self.support or other.support
        if self.support and other.support:
            support = max(self.support[0], other.support[0]), min(self.support[1], other.support[1])
        return Reading(pieces, self.axis or other.axis, support)

    def __add__(self, other: Reading) -> Reading:
        return self.combined(other, self.pieces + other.pieces)

    def __sub__(self, other: Reading) -> Reading:
        return self + other * _constant(-1.0)

    def __mul__(self, other: Reading) -> Reading:
        return self.combined(other, self.pieces * other.pieces)


def _constant(value: ArrayLike) -> Reading:
    return Reading(Piecewise.line(value))


def _number(reading: Reading) -> float:
    if reading.axis is not None:
        raise Unreadable("the variable stands where a constant was expected")
    return float(reading.pieces(0.0)[0, 0])


def _range(reading: Reading) -> Array:
    """Return the values of a monotone reading at the two ends of the data."""
    assert reading.axis is not None
    return reading.pieces(reading.axis.ends)[:, 0]


def _is_straight(reading: Reading) -> bool:
    return reading.pieces.degree == 1 and not reading.pieces.joins


def _transformed(
    inner: Reading, function: Callable[[Array], Array], chain_rule: ChainRule | None = None
) -> Reading:
    """Make a monotone function of a monotone reading the new axis."""
    if inner.axis is None:
        return _constant(function(np.array(_number(inner))))
    low, high = sorted(inner.axis.ends)
    slopes = inner.pieces.derivative().subdivided(low, high, SUBDIVISIONS).coefficients(low, high)
    rises = np.concatenate([slopes.C, inner.pieces.jumps(low, high, at_ends=True).C])
    if rises.shape[1] > 1 or rises.min() < 0 < rises.max():
        raise Unreadable("a transform's argument is not monotone over the data")
    known = chain_rule if inner.axis.is_identity and _is_straight(inner) else None
    axis = Axis(inner.axis.low, inner.axis.high, lambda x: function(inner.at(x)[:, 0]), known)
    if not np.isfinite(axis.ends).all():
        raise Unreadable("a transform is not finite over the data")
    return Reading(Piecewise.line(0.0, 1.0), axis)


def _power(base: Reading, exponent: Reading) -> Reading:
    if exponent.axis is not None:
        return _exp(exponent * _log(_constant(_number(base))))
    p = _number(exponent)
    if base.axis is None:
        return _constant(np.float64(_number(base)) ** p)
    if p.is_integer() and 0 <= p <= MAX_POWER:
        return base.combined(base, math.prod([base.pieces] * int(p), start=Piecewise.line(1.0)))
    ends = _range(base)
    if ends.min() < 0 < ends.max():
        raise Unreadable("a power or a quotient passes through zero")
    sign = float(np.sign(ends.mean() ** p))
    return _transformed(base, lambda w: w**p, ChainRule(linear=sign, first=sign * (p - 1) / p))


def _log(argument: Reading) -> Reading:
    return _transformed(argument, np.log, ChainRule(constant=1.0, first=-1.0))


def _exp(argument: Reading) -> Reading:
    return _transformed(argument, np.exp, ChainRule(linear=1.0, first=1.0))


def _exceeds(a: Reading, b: Reading, strictly: bool = True) -> Reading:
    gap = a - b
    if gap.pieces.degree > 1 or gap.pieces.width > 1:
        raise Unreadable("a threshold is not linear")
    return replace(gap, pieces=gap.pieces.above_zero(strictly))


def _where(condition: Reading, a: Reading, b: Reading) -> Reading:
    return condition * a + (_constant(1.0) - condition) * b


def _maximum(a: Reading, b: Reading) -> Reading:
    return _where(_exceeds(a, b), a, b)


def _minimum(a: Reading, b: Reading) -> Reading:
    return _where(_exceeds(a, b), b, a)


def _absolute(a: Reading) -> Reading:
    return _maximum(a, a * _constant(-1.0))


def _quotient(a: Reading, b: Reading) -> Reading:
    return a * _power(b, _constant(-1.0))


def _increasing(function: Callable[[Array], Array]) -> Callable[[Reading], Reading]:
    return lambda argument: _transformed(argument, function)


_OPERATORS: dict[type, Callable[..., Reading]] = {
    ast.Add: Reading.__add__,
    ast.Sub: Reading.__sub__,
    ast.Mult: Reading.__mul__,
    ast.Div: _quotient,
    ast.Pow: _power,
    ast.UAdd: lambda a: a,
    ast.USub: lambda a: a * _constant(-1.0),
    ast.Gt: _exceeds,
    ast.GtE: lambda a, b: _exceeds(a, b, strictly=False),
    ast.Lt: lambda a, b: _exceeds(b, a),
    ast.LtE: lambda a, b: _exceeds(b, a, strictly=False),
}

# Keyed by the function itself, so an alias is understood and a namesake is not, and by its
# number of arguments.
_FUNCTIONS: dict[tuple[object, int], Callable[..., Reading]] = {
    (np.log, 1): _log,
    (np.log2, 1): lambda a: _log(a) * _constant(1 / math.log(2)),
    (np.log10, 1): lambda a: _log(a) * _constant(1 / math.log(10)),
    (np.log1p, 1): lambda a: _log(a + _constant(1.0)),
    (np.exp, 1): _exp,
    (np.exp2, 1): lambda a: _power(_constant(2.0), a),
    (np.expm1, 1): lambda a: _exp(a) - _constant(1.0),
    (np.sqrt, 1): lambda a: _power(a, _constant(0.5)),
    (np.square, 1): lambda a: a * a,
    (np.power, 2): _power,
    (pow, 2): _power,
    (np.abs, 1): _absolute,
    (abs, 1): _absolute,
    (np.maximum, 2): _maximum,
    (np.minimum, 2): _minimum,
    (np.clip, 3): lambda a, low, high: _minimum(_maximum(a, low), high),
    (np.where, 3): _where,
    **{
        (function, 1): _increasing(function)
        for function in (np.cbrt, np.tanh, np.arctan, np.arcsinh, special.expit, special.logit)
    },
}


def read(factor: Factor, variable: Variable, axis: Axis) -> Reading:
    """Read a numeric factor as a function of the variable."""
    with np.errstate(all="ignore"):
        reading = _read(factor, variable.node(factor), factor.tree, axis)
        ours = reading.at(variable.x[variable.sample])
        theirs = factor.values_in(variable.sample)
    tolerance = _READING_ERROR * np.abs(theirs).max(axis=0) + CANCELLATION * np.abs(theirs).max()
    if ours.shape == theirs.shape and (np.abs(ours - theirs) <= tolerance).all():
        return reading
    if not factor.bases and np.asarray(factor.evaluate(factor.tree)).dtype.kind in "iu":
        raise ConstraintError(
            f"The values of {factor.code} are not those of its formula: its integers overflow. "
            f"Convert {variable.name} to floats."
        )
    raise Unreadable("its values are not those of its formula")


def _read(factor: Factor, variable: ast.expr, node: ast.expr, axis: Axis) -> Reading:
    def apply(function: Callable[..., Reading], *operands: ast.expr) -> Reading:
        return function(*(_read(factor, variable, operand, axis) for operand in operands))

    if factor.is_same(node, variable):
        return Reading(Piecewise.line(0.0, 1.0), axis)
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return apply(_OPERATORS[type(sign)], operand)
        case ast.Call(ast.Name("I"), [operand], []):
            return _read(factor, variable, operand, axis)
        case ast.Call(args=[operand, *_]) if basis := factor.basis(node):
            return _composed(basis, _read(factor, variable, operand, axis))
        case ast.Call(callee, operands, []):
            called = factor.evaluate(callee)
            for (function, arity), rule in _FUNCTIONS.items():
                if called is function and len(operands) == arity:
                    return apply(rule, *operands)
    value = factor.evaluate(node)
    if isinstance(value, Real):
        return _constant(float(value))
    raise Unreadable("it uses a function that is not known to be monotone or polynomial")


def _composed(basis: Basis, inner: Reading) -> Reading:
    """Read a basis whose argument is itself a function of the variable."""
    pieces = basis.pieces()
    if pieces is None or inner.axis is None or inner.pieces.width > 1:
        raise Unreadable("a transform's argument is not one column")
    if basis.boundary is None and not pieces.joins:
        middle = _range(inner).mean(keepdims=True)
        centred = (inner - _constant(middle)).pieces
        return replace(inner, pieces=horner(pieces.taylor(middle)[:, 0], centred))
    if not _is_straight(inner):
        inner = _transformed(inner, np.positive)
    intercept, slope = inner.pieces.taylor(np.zeros(1)).ravel()
    ends = basis.boundary and tuple(sorted((np.array(basis.boundary) - intercept) / slope))
    return Reading(pieces.after(intercept, slope), inner.axis, ends)
