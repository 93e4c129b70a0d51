"""Shapes turned into an irredundant set of rows, with a report of those that cannot be taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from .._bases.piecewise import CANCELLATION, minus
from .._polyhedron import Polyhedron
from .._terms.effects import Effect
from .._terms.finding import find_effect, warn_of_lags_left_out
from .._terms.lagged import LaggedEffect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._terms.margins import Functionals, Range
from .._utils.errors import ConstraintError, listing, warn
from .._utils.typing import Array
from ..cones._redundancy import check_cmat
from .items import Shape
from .matrices import grouped, spread
from .shape_kinds import SHAPES

# Rows are whitened only up to this width, and only if their singular values spread this widely.
_WHITENED_COLUMNS, _ILL_CONDITIONED = 64, 1e-2
# Unit rows this near each other, or a subspace, differ by the rounding of a spline's algebra.
_SAME_ROW = 1e-10
# A unit row this near a cone or a span is taken to lie in it; least squares loses half the digits.
_IMPLIED = 1e-7
# An entry this small in a unit row would be taken by `check_cmat` for a matter of units.
_TINY_ENTRY = 1e-3


@dataclass(frozen=True, eq=False)
class _Request:
    """One shape on one range; `item` is its place among the model's shape items."""

    item: int
    effect: Effect
    word: str
    on: Range

    def __str__(self) -> str:
        on = "" if self.on is None else f", on={self.on!r}"
        return f"shape({self.effect.name!r}, {self.word!r}{on})"

    @property
    def order(self) -> int:
        return SHAPES[self.word].order

    @cached_property
    def conditions(self) -> Functionals:
        """Non-zero rows over the effect's columns, to be non-negative, in their natural scale."""
        C, places = SHAPES[self.word].conditions(self.effect, self.on)
        kept = np.flatnonzero(C.any(axis=1)).tolist()
        if kept:
            return Functionals(C[kept], [places[i] for i in kept])
        if isinstance(self.effect.margin, Levels):
            reason = f"it needs at least {max(self.order + 1, 2)} levels, and has fewer"
        else:
            reason = (
                f"the effect is {'straight' if self.order == 2 else 'flat'} there, whatever the "
                "coefficients. Use a spline, or one with more knots"
            )
        raise ConstraintError(f"{self} cannot be taken: {reason}.")

    @cached_property
    def rows(self) -> Polyhedron:
        effect, (C, places) = self.effect, self.conditions
        C = _unit(C)
        C = np.where(np.abs(C) > 1 - CANCELLATION, np.sign(C), C)
        group = f"{effect.name} {SHAPES[self.word].description}{effect.qualifier}"
        labels = [f"{group} {place}".strip() for place in places]
        full = spread(C, effect.columns, len(effect.terms.names))
        return grouped(Polyhedron(full, np.zeros(len(C)), np.full(len(C), np.inf), labels), group)


def shape_rows(terms: ModelTerms, items: Sequence[Shape]) -> list[Polyhedron]:
    """Return each item's rows, less those that other shapes' rows imply."""
    effects: dict[tuple[object, ...], Effect] = {}
    requests: list[_Request] = []
    group = np.arange(len(terms.names))  # columns that shapes link share a number
    for place, item in enumerate(items):
        for word in item.shapes:
            found = _shaped_effect(terms, item, SHAPES[word].order)
            effect = effects.setdefault(found.identity, found)
            requests.append(_Request(place, effect, word, item.on))
            group[np.isin(group, group[list(effect.columns)])] = group[effect.columns[0]]
    linked: dict[int, list[_Request]] = {}
    for request in requests:
        linked.setdefault(group[request.effect.columns[0]], []).append(request)
    parts = [Polyhedron.whole_space(len(terms.names)) for _ in items]
    for members in linked.values():
        for request, rows in zip(members, _reduced(members)):
            parts[request.item] = parts[request.item].stack(rows)
    _warn_of_falling_link(terms.link, requests)
    warn_of_lags_left_out(effects.values())
    return parts


def _shaped_effect(terms: ModelTerms, item: Shape, order: int) -> Effect:
    effect = find_effect(terms, item.name, signed=order == 0)
    if order == 2 and item.on is None and effect.is_grouping:
        # A step function is never convex in its variable, so it is the groups that are meant.
        effect = find_effect(terms, effect.own[0].code)
    for factor in effect.own:
        for basis in factor.bases:
            basis.mark_shaped()
    if isinstance(effect, LaggedEffect):
        if item.along is None:
            raise ConstraintError(
                f"{effect.name} enters through a cross-basis, so its shape needs a direction: "
                "along='lag' for the slopes from lag to lag, along='overall' for the curve summed "
                "over the lags, or along='exposure' for the curve at each lag."
            )
        return replace(effect, along=item.along)
    if item.along is not None:
        raise ConstraintError(f"along= is for a cross-basis, which {effect.name} is not.")
    return effect


def _warn_of_falling_link(link: Any, requests: Sequence[_Request]) -> None:
    """Warn that under a decreasing link a sign or a direction is the opposite for the mean."""
    directed = [request for request in requests if request.order < 2]
    # A link is monotone, and one half is a valid mean in every family.
    if directed and link is not None and link.deriv(np.array([0.5]))[0] < 0:
        moves = "fall" if SHAPES[directed[0].word].sign > 0 else "rise"
        warn(
            f"Shapes hold on the link scale, and the {type(link).__name__} link decreases, so "
            f"{directed[0]} makes the mean {moves}. For the shape to hold for the mean, use the "
            "log link: link=sm.families.links.Log() in the family."
        )


def _unit(C: Array) -> Array:
    size = np.abs(C).max(axis=1, keepdims=True)
    return C / np.where(size > 0, size, 1.0) + 0.0


def _reduced(requests: Sequence[_Request]) -> list[Polyhedron]:
    """Reduce the rows of requests that share coefficients, and make implied equalities plain."""
    parts = [request.rows.take(~_plainly_implied(request, requests)) for request in requests]
    rows = parts[0].stack(*parts[1:])
    if len(rows) == 1:
        return parts
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    needed, pinned = _needed_and_pinned(rows.C, several=len(requests) > 1)
    if pinned.any():
        _report(requests, rows.C[pinned])
        rows = replace(rows, ub=np.where(pinned, 0.0, np.inf))
    return [rows.take(needed & (owner == i)) for i in range(len(requests))]


def _needed_and_pinned(rows: Array, several: bool) -> tuple[Array, Array]:
    """Mark the rows of a cone that the others do not imply, and those that are zero all over it."""
    C, each = _well_scaled(rows), np.arange(len(rows))
    opposed = _are_among(-rows, rows) if several else each < 0
    inner = _on_null_space(C, C[opposed]) if opposed.any() else C
    check = check_cmat(_turned(inner))
    pinned = np.isin(each, check.equality) | ~inner.any(axis=1)
    needed = _confirmed(inner, ~np.isin(each, check.redundant)) | opposed
    if (equalities := each[needed & pinned]).size:
        needed[equalities[check_cmat(_turned(C[equalities]), 0.0, 0.0).redundant]] = False
    return needed, pinned


def _confirmed(C: Array, needed: Array) -> Array:
    """Mark again as needed any dropped row that is not a non-negative sum of those kept."""
    unit, needed = _unit(C), needed.copy()
    for row in np.flatnonzero(~needed & C.any(axis=1)):
        needed[row] = nnls(unit[needed].T, unit[row], maxiter=30 * len(C))[1] > _IMPLIED
    return needed


def _plainly_implied(request: _Request, requests: Sequence[_Request]) -> Array:
    """Mark rows that are a row of the next derivative, or a neighbour plus such a row.

    A concave curve rises if its last step does. Seeing that here spares a linear program for
    each row, which for a thousand levels would take minutes.
    """
    C = request.conditions.C
    higher = [
        other.conditions.C
        for other in requests
        if other.effect is request.effect and other.order == request.order + 1
    ]
    if not higher:
        return np.zeros(len(C), dtype=bool)
    known, steps = np.concatenate(higher), minus(C[1:], C[:-1])
    rises, implied = _are_among(steps, known), _are_among(C, known)
    implied[1:] |= rises
    implied[:-1] |= _are_among(-steps, known) & ~rises  # of two equal rows, one must stay
    return implied


def _are_among(rows: Array, others: Array) -> Array:
    """Mark the rows that are positive multiples of others; a rare one may be missed."""
    known = {row.astype(np.float32).tobytes(): row for row in _unit(others)}
    pairs = ((row, known.get(row.astype(np.float32).tobytes())) for row in _unit(rows))
    same = [b is not None and (np.abs(a - b) <= _SAME_ROW * np.abs(b)).all() for a, b in pairs]
    return np.array(same, dtype=bool)


def _on_null_space(C: Array, equalities: Array) -> Array:
    """Return the rows in coordinates on which the equalities hold.

    Beside a peak, rows are nearly parallel to its equality, and only what is left tells them apart.
    """
    basis = null_space(_unit(equalities), rcond=_SAME_ROW)
    inner = _unit(C) @ basis if basis.size else np.zeros((len(C), 1))
    return np.where(np.abs(inner).max(axis=1, keepdims=True) > _SAME_ROW, inner, 0.0)


def _turned(C: Array) -> Array:
    """Return the cone in rotated coordinates, if a B-spline's tail has left a `_TINY_ENTRY`."""
    size = np.abs(_unit(C))
    if not ((size > 0) & (size < _TINY_ENTRY)).any():
        return C
    return C @ np.linalg.qr(np.random.default_rng(0).normal(size=(C.shape[1],) * 2))[0]


def _well_scaled(C: Array) -> Array:
    """Return the same cone in coordinates where even powers of a calendar year are distinct."""
    C = C[:, C.any(axis=0)]
    C = C / np.abs(C).max(axis=0)
    if C.shape[1] > _WHITENED_COLUMNS:
        return C
    _, singular, directions = np.linalg.svd(C, full_matrices=False)
    real = singular > CANCELLATION * singular[0]
    if singular[real][-1] > _ILL_CONDITIONED * singular[0]:
        return C
    return C @ (directions[real].T / singular[real])


def _report(requests: Sequence[_Request], equalities: Array) -> None:
    """Refuse shapes that leave an effect flat; warn of one that can only just be met."""
    for effect in dict.fromkeys(request.effect for request in requests):
        own = [request for request in requests if request.effect is effect]
        slopes = effect.conditions(int(len(effect.columns) > 1), None).C
        if _in_span(spread(slopes, effect.columns, equalities.shape[1]), equalities):
            raise ConstraintError(
                f"{' and '.join(map(str, own))} can hold only if the effect of {effect.name} is "
                "flat. Drop a shape, limit the shapes with on=, or use a basis with more knots."
            )
    stuck = [r for r in requests if _in_span(r.rows.C, equalities) and not _is_opposed(r, requests)]
    message = (
        f"The basis cannot take {listing(stuck)}, except by being flat or straight there. Add a "
        "knot where the shape changes, or raise the degree."
    )
    if len(stuck) == len(requests):
        raise ConstraintError(message)
    if stuck:
        warn(message)


def _is_opposed(request: _Request, requests: Sequence[_Request]) -> bool:
    """Tell whether the opposite shape over all its range asks for a flat or straight stretch."""
    return any(
        other.effect is request.effect
        and other.on in (None, request.on)
        and (other.order, SHAPES[other.word].sign) == (request.order, -SHAPES[request.word].sign)
        for other in requests
    )


def _in_span(rows: Array, others: Array) -> bool:
    both = _well_scaled(_unit(np.concatenate([rows, others])))
    rows, others = both[: -len(others)], both[-len(others) :]
    nearest = np.linalg.lstsq(others.T, rows.T, rcond=10 * _SAME_ROW)[0].T @ others
    return bool((np.abs(rows - nearest).max(axis=1) <= _IMPLIED * np.abs(rows).max(axis=1)).all())
