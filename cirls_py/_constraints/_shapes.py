"""Shapes turned into an irredundant set of rows, with a report of those that cannot be taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import ConstraintError, listing, warn
from .._polyhedron import Polyhedron
from .._redundancy import check_cmat
from .._typing import Array
from ._design import Design
from ._effects import Effect, find_effect
from ._items import SHAPES, Shape
from ._margins import Levels, Range
from ._matrices import spread
from ._piecewise import ROUNDING

_WHITENED_COLUMNS = 64


@dataclass(frozen=True, eq=False)
class _Request:
    """One shape on one range; `item` is its place among the model's shape items."""

    item: int
    effect: Effect
    word: str
    on: Range
    rows: Polyhedron

    def __str__(self) -> str:
        return _call(self.effect, self.word, self.on)


def shape_rows(design: Design, items: Sequence[Shape]) -> list[Polyhedron]:
    """Return each item's rows, less those that other shapes' rows imply."""
    effects: dict[tuple[object, ...], Effect] = {}
    groups: list[list[_Request]] = []
    for place, item in enumerate(items):
        for word in item.shapes:
            found = find_effect(design, item.name, signed=SHAPES[word][0] == 0)
            effect = effects.setdefault(found.identity, found)
            request = _Request(place, effect, word, item.on, _rows(effect, word, item.on))
            columns = set(effect.columns)
            met = [g for g in groups if any(columns.intersection(r.effect.columns) for r in g)]
            groups = [group for group in groups if group not in met]
            groups.append([*(other for group in met for other in group), request])
    parts = [Polyhedron.whole_space(len(design.names)) for _ in items]
    for group in groups:
        for request, rows in zip(group, _reduced(group)):
            parts[request.item] = parts[request.item].stack(rows)
    return parts


def _call(effect: Effect, word: str, on: Range) -> str:
    return f"shape({effect.name!r}, {word!r}{'' if on is None else f', on={on!r}'})"


def _rows(effect: Effect, word: str, on: Range) -> Polyhedron:
    order, sign, adjective = SHAPES[word]
    C, places = effect.conditions(order, on)
    size = np.abs(C).max(axis=1)
    if not size.any():
        if isinstance(effect.margin, Levels):
            reason = f"it needs at least {max(order + 1, 2)} levels, and has fewer"
        else:
            reason = (
                f"the effect is {'straight' if order == 2 else 'flat'} there, whatever the "
                "coefficients. Use a spline, or one with more knots"
            )
        raise ConstraintError(f"{_call(effect, word, on)} cannot be taken: {reason}.")
    kept = np.flatnonzero(size)
    C = sign * C[kept] / size[kept, None]
    C = np.where(np.abs(C) > 1 - ROUNDING, np.sign(C), C) + 0.0
    labels = [f"{effect.name} {adjective} {places[i]}".strip() for i in kept.tolist()]
    full = spread(C, effect.columns, len(effect.design.names))
    return Polyhedron(full, np.zeros(len(C)), np.full(len(C), np.inf), labels)


def _reduced(requests: Sequence[_Request]) -> list[Polyhedron]:
    """Reduce the rows of requests that share coefficients, and make implied equalities plain."""
    rows = requests[0].rows.stack(*(request.rows for request in requests[1:]))
    owner = np.repeat(np.arange(len(requests)), [len(request.rows) for request in requests])
    C = _well_scaled(rows.C)
    check = check_cmat(C)
    pinned = np.isin(np.arange(len(C)), check.equality)
    needed = ~np.isin(np.arange(len(C)), check.redundant)
    if pinned.any():
        _report(requests, [pinned[owner == i].all() for i in range(len(requests))], rows.C[pinned])
        rows = replace(rows, ub=np.where(pinned, 0.0, np.inf))
        equalities = np.flatnonzero(needed & pinned)
        needed[equalities[check_cmat(C[equalities], 0.0, 0.0).redundant]] = False
    return [rows.take(needed & (owner == i)) for i in range(len(requests))]


def _well_scaled(C: Array) -> Array:
    """Return the same cone in coordinates where even powers of a calendar year are distinct."""
    C = C[:, C.any(axis=0)]
    C = C / np.abs(C).max(axis=0)
    if C.shape[1] > _WHITENED_COLUMNS:
        return C
    _, singular, directions = np.linalg.svd(C, full_matrices=False)
    real = singular > ROUNDING * singular[0]
    if singular[real][-1] > 1e-2 * singular[0]:
        return C
    return C @ (directions[real].T / singular[real])


def _report(requests: Sequence[_Request], forced: Sequence[bool], equalities: Array) -> None:
    """Refuse shapes that leave an effect flat; warn of one that can only just be met."""
    for effect in dict.fromkeys(request.effect for request in requests):
        own = [request for request in requests if request.effect is effect]
        slopes = effect.conditions(int(len(effect.columns) > 1), None).C
        if _in_span(spread(slopes, effect.columns, equalities.shape[1]), equalities):
            raise ConstraintError(
                f"{' and '.join(map(str, own))} can hold only if the effect of {effect.name} is "
                "flat. Drop a shape, limit the shapes with on=, or use a basis with more knots."
            )
    stuck = [r for r, held in zip(requests, forced) if held and not _is_opposed(r, requests)]
    message = (
        f"The basis cannot take {listing(stuck)}, except by being flat or straight there. Add a "
        "knot where the shape changes, or raise the degree."
    )
    if len(stuck) == len(requests):
        raise ConstraintError(message)
    if stuck:
        warn(message)


def _is_opposed(request: _Request, requests: Sequence[_Request]) -> bool:
    """Tell whether the opposite shape on the same range asks for a flat or straight stretch."""
    order, sign, _ = SHAPES[request.word]
    return any(
        (other.effect, other.on, SHAPES[other.word][:2])
        == (request.effect, request.on, (order, -sign))
        for other in requests
    )


def _in_span(rows: Array, others: Array) -> bool:
    both = np.concatenate([rows[rows.any(axis=1)], others])
    both = _well_scaled(both / np.abs(both).max(axis=1, keepdims=True))
    rows, others = both[: -len(others)], both[-len(others) :]
    nearest = np.linalg.lstsq(others.T, rows.T, rcond=1e-9)[0].T @ others
    return bool((np.abs(rows - nearest).max(axis=1) <= 1e-7 * np.abs(rows).max(axis=1)).all())
