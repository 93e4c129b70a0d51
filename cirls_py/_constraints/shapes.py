"""Shapes turned into an irredundant set of rows, with a report of those that cannot be taken."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.genmod.families.links import Link

from .._bases.piecewise import CANCELLATION, minus
from .._polyhedron import Polyhedron
from .._terms.effects import Effect
from .._terms.finding import by_levels, find_effect, skipping, warn_of_lags_left_out
from .._terms.lagged import LaggedEffect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._terms.margins import Functionals, Range
from .._utils.errors import ConstraintError, listing, warn
from .._utils.typing import Array
from .items import Shape
from .matrices import grouped, spread
from .reduction import are_among, classify_rows, in_span, unit_rows
from .shape_kinds import SHAPES
from .turns import turn_rows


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
        effect = self.effect
        C, places = self.conditions
        C = unit_rows(C)
        C = np.where(np.abs(C) > 1 - CANCELLATION, np.sign(C), C)
        group = f"{effect.name} {SHAPES[self.word].description}{effect.qualifier}"
        labels = [f"{group} {place}".strip() for place in places]
        full = spread(C, effect.columns, len(effect.terms.names))
        return grouped(Polyhedron(full, np.zeros(len(C)), np.full(len(C), np.inf), labels), group)


def shape_rows(terms: ModelTerms, items: Sequence[Shape]) -> list[Polyhedron]:
    """Return each item's rows, less those that other shapes' rows imply."""
    effects: dict[tuple[Hashable, ...], Effect] = {}
    requests: list[_Request] = []
    for place, item in enumerate(items):
        for word in item.shapes:
            found = _shaped_effect(terms, item, SHAPES[word].order)
            effect = effects.setdefault(found.identity, found)
            requests.append(_Request(place, effect, word, item.on))

    signed = []
    parts = [Polyhedron.whole_space(len(terms.names)) for _ in items]
    for request in requests:
        kind = SHAPES[request.word]
        if kind.turns:  # its rows have no signs yet, so they imply nothing
            steps = turn_rows(request.effect, kind, request.on)
            parts[request.item] = parts[request.item].stack(steps)
        else:
            signed.append(request)
    for members in _sharing_coefficients(signed, len(terms.names)):
        for request, rows in zip(members, _reduced(members)):
            parts[request.item] = parts[request.item].stack(rows)
    for effect, on in dict.fromkeys((each.effect, each.on) for each in requests if each.order > 0):
        effect.warn_of_stray_levels(on)
    _warn_of_falling_link(terms.link, requests)
    warn_of_lags_left_out(effects.values())
    return parts


def _sharing_coefficients(requests: Sequence[_Request], width: int) -> list[list[_Request]]:
    """Group the requests that share coefficients, directly or through others."""
    component = np.arange(width)
    for request in requests:
        joined = component[list(request.effect.columns)]
        component[np.isin(component, joined)] = joined[0]
    groups: dict[int, list[_Request]] = {}
    for request in requests:
        groups.setdefault(component[request.effect.columns[0]], []).append(request)
    return list(groups.values())


def _shaped_effect(terms: ModelTerms, item: Shape, order: int) -> Effect:
    effect = find_effect(terms, item.name, signed=order == 0)
    if order == 2 and item.on is None:
        # A step function is never convex in its variable, so it is the groups that are meant.
        effect = by_levels(effect)
    effect.mark_shaped()
    if isinstance(effect, LaggedEffect):
        if item.along is None:
            raise ConstraintError(
                f"{effect.name} enters through a cross-basis, so its shape needs a direction: "
                "along='lag' for the effects from lag to lag, along='overall' for the curve summed "
                "over the lags, or along='exposure' for the curve at each lag."
            )
        effect = replace(effect, along=item.along)
    elif item.along is not None:
        raise ConstraintError(f"along= is for a cross-basis, which {effect.name} is not.")
    return skipping(effect, item.skip)


def _warn_of_falling_link(link: Link | None, requests: Sequence[_Request]) -> None:
    """Warn that under a decreasing link a sign or a direction is the opposite for the mean."""
    directed = [request for request in requests if request.order < 2]
    # A link is monotone, and one half is a valid mean in every family.
    if directed and link is not None and link.deriv(np.array([0.5]))[0] < 0:
        kind = SHAPES[directed[0].word]
        moves = "fall" if kind.sign > 0 else "rise"
        if kind.turns:
            moves = "rise and then fall" if kind.sign > 0 else "fall and then rise"
        warn(
            f"Shapes hold on the link scale, and the {type(link).__name__} link decreases, so "
            f"{directed[0]} makes the mean {moves}. For the shape to hold for the mean, use the "
            "log link: link=sm.families.links.Log() in the family."
        )


def _reduced(requests: Sequence[_Request]) -> list[Polyhedron]:
    """Reduce the rows of requests that share coefficients, and make implied equalities plain."""
    parts = [request.rows.take(~_plainly_implied(request, requests)) for request in requests]
    rows = parts[0].stack(*parts[1:])
    if len(rows) == 1:
        return parts
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    needed, equalities = classify_rows(rows.C, may_oppose=len(requests) > 1)
    if equalities.any():
        _report(requests, rows.C[equalities])
        rows = replace(rows, ub=np.where(equalities, 0.0, np.inf))
    return [rows.take(needed & (owner == i)) for i in range(len(requests))]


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
    known = np.concatenate(higher)
    steps = minus(C[1:], C[:-1])
    rises = are_among(steps, known)
    implied = are_among(C, known)
    implied[1:] |= rises
    implied[:-1] |= are_among(-steps, known) & ~rises  # of two equal rows, one must stay
    return implied


def _report(requests: Sequence[_Request], equalities: Array) -> None:
    """Refuse shapes that leave an effect flat; warn of one that can only just be met."""
    for effect in dict.fromkeys(request.effect for request in requests):
        own = [request for request in requests if request.effect is effect]
        # A single column is flat if its coefficient is zero, and others if their slopes are.
        order = 1 if len(effect.columns) > 1 else 0
        slopes = effect.conditions(order, None).C
        if in_span(spread(slopes, effect.columns, equalities.shape[1]), equalities):
            raise ConstraintError(
                f"{' and '.join(map(str, own))} can hold only if the effect of {effect.name} is "
                "flat. Drop a shape, limit the shapes with on=, or use a basis with more knots."
            )
    stuck = [r for r in requests if in_span(r.rows.C, equalities) and not _is_opposed(r, requests)]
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
