"""Limits on the numbers that an effect's table shows, turned into rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .._bases.piecewise import CANCELLATION, cancelled, minus
from .._polyhedron import Polyhedron
from .._terms.curves import Continuous
from .._terms.effects import Effect, JointEffect
from .._terms.finding import by_levels, find_shown_effect, skipping, warn_of_lags_left_out
from .._terms.lookup import ModelTerms
from .._terms.margins import Functionals, Margin, Points
from .._utils.errors import ConstraintError, InfeasibleError, listing, warn
from .._utils.limits import require_fits
from .._utils.typing import Array
from .items import Bound, ByLabel, Limits
from .matrices import grouped, spread


class _Bounded(NamedTuple):
    """Numbers of a table, as `functionals`, and a bound for each in the user's scale."""

    functionals: Functionals
    bounds: Sequence[float]


@dataclass
class _Row:
    """One number of a table, such as "age" "at 30", and its limits in the user's scale."""

    weights: Array
    subject: str
    place: str
    lb: float = -math.inf
    ub: float = math.inf

    def __str__(self) -> str:
        if self.lb == self.ub:
            limits = f"equal to {self.lb:g}"
        elif self.ub == math.inf:
            limits = f"at least {self.lb:g}"
        elif self.lb == -math.inf:
            limits = f"at most {self.ub:g}"
        else:
            limits = f"between {self.lb:g} and {self.ub:g}"
        return f"{self.subject} {limits} {self.place}".strip()


def limit_rows(terms: ModelTerms, item: Limits) -> Polyhedron:
    """Return a row for each number that is limited, on the link scale."""
    try:
        table = _Table(terms, item)
        heights = table.heights()
        steps = table.steps()
    except ConstraintError:
        raise
    except ValueError as error:  # a label or `ref` that is no value of the variable
        raise ConstraintError(f"In limits({item.name!r}): {error}") from None

    scale = "" if item.exp else " If the limits are ratios, give exp=True."
    origin = (
        f" The effect is measured from {table.origin}; ref= changes that." if table.origin else ""
    )
    for row in heights:
        _require_possible(row, item, origin + scale)
    for row in steps:
        _require_possible(row, item, "")
    _warn_of_another_reference(heights, item, table)
    rows = [*heights, *steps]
    rows = [row for row in rows if row.weights.any() and (row.lb > -math.inf or row.ub < math.inf)]
    if not rows:
        raise ConstraintError(
            f"limits({item.name!r}) limits nothing: no level or value is left that has a finite "
            "bound and is not the reference."
        )
    C = spread(np.array([row.weights for row in rows]), table.effect.columns, len(terms.names))
    lb = np.array([_on_link_scale(row.lb, item) for row in rows])
    ub = np.array([_on_link_scale(row.ub, item) for row in rows])
    labels = [str(row) for row in rows]
    return grouped(Polyhedron(C, lb, ub, labels), f"limits on {table.name}")


class _Table:
    """The numbers that ``effect(item.name, ref=item.ref)`` shows, as functionals.

    The `effect` has every level, among them the reference; `kept` lacks those that are skipped.
    """

    def __init__(self, terms: ModelTerms, item: Limits) -> None:
        self.item = item
        effect = find_shown_effect(terms, item.name, None, item.ref)
        self.name = effect.name
        if isinstance(effect, JointEffect):
            self.name = f"{effect.first.name} and {effect.second.name}"
            if item.step or item.on or item.skip:
                raise ConstraintError(
                    f"step, on and skip follow one variable, but these limits are on {self.name} "
                    "together. Give them in limits on one of the two."
                )
        self.effect = by_levels(effect) if item.skip else effect
        self.kept = skipping(effect, item.skip)
        is_estimated = isinstance(item.ref, str) and item.ref in ("min", "max")
        if is_estimated and isinstance(self.effect.margin, Continuous):
            raise ConstraintError(
                f"ref={item.ref!r} is known only after the fit. Give limits a value of {self.name}."
            )
        self.reference = self.effect.reference(item.ref)
        effect.mark_shaped()
        warn_of_lags_left_out([effect])

    @property
    def origin(self) -> str:
        return ", ".join(point.texts[0] for point in self.reference)

    def heights(self) -> list[_Row]:
        """Return the rows of `lb` and `ub`; a number that has both gets one row."""
        rows: dict[tuple[str, bytes], _Row] = {}

        def bounded(bound: Bound) -> Iterator[tuple[_Row, float]]:
            if bound is None:
                return
            (C, places), values = self._bounded(bound)
            for weights, place, value in zip(C, places, values):
                row = _Row(weights, self.name, place)
                yield rows.setdefault((place, weights.tobytes()), row), value

        for row, value in bounded(self.item.lb):
            row.lb = max(row.lb, value)
        for row, value in bounded(self.item.ub):
            row.ub = min(row.ub, value)
        return list(rows.values())

    def steps(self) -> list[_Row]:
        """Return the rows of `step`."""
        if self.item.step is None:
            return []
        effect = self.kept
        on = None if effect.lacks_range else self.item.on
        effect.warn_of_stray_levels(on)
        changes = (
            _between_groups(effect, self.item) if effect.is_grouping else effect.margin.steps(on)
        )
        C, places = effect.everywhere(changes)
        subject = f"step of {self.name}"
        return [
            _Row(weights, subject, place, *self.item.step)
            for weights, place in zip(C * effect.over_all_lags, places)
        ]

    def _bounded(self, bound: float | ByLabel) -> _Bounded:
        if self.effect.lacks_range:
            bound = self._without_range(bound)
        if isinstance(bound, ByLabel):
            return self._by_label(bound)
        through = self.reference[0] if self.reference else None
        outline = self.kept.margin.outline(self.item.on, through)
        functionals = self._at_every_setting(outline)
        return _Bounded(functionals, [bound] * len(functionals.C))

    def _without_range(self, bound: float | ByLabel) -> ByLabel:
        """Return the bound of a line at stated values, since the data do not give its ends."""
        ends = self.item.on or (None, None)
        if self.item.ref is None or (None in ends and not isinstance(bound, ByLabel)):
            raise ConstraintError(
                f"The range of {self.name} is not known here, so its limits need ref= and "
                "on=(low, high). To limit its coefficient, use step= or cirls.bounds."
            )
        return bound if isinstance(bound, ByLabel) else ByLabel(ends, (bound, bound))

    def _by_label(self, bound: ByLabel) -> _Bounded:
        """Return the numbers at labels of the variable, or of it and all that it interacts with."""
        margins = [self.effect.margin, *self.effect.others]
        is_by_cell = all(isinstance(label, tuple) for label in bound.labels)
        is_by_cell = is_by_cell and (len(margins) > 1 or len(bound.names) > 1)
        if is_by_cell:
            points, *others = _cells(margins, bound)
        else:
            points = margins[0].points(list(bound.labels))
        chosen = np.flatnonzero(self.kept.margin.selects(points, self.item.on)).tolist()
        values = np.array(bound.values)[chosen]
        places = [f"at {points.texts[i]}" for i in chosen]
        if not is_by_cell:
            functionals = self._at_every_setting(Functionals(points.values[chosen], places))
            settings = len(functionals.C) // max(len(values), 1)
            return _Bounded(functionals, values.repeat(settings).tolist())
        settings_of = [
            [f"{other.index.name} = {other.texts[i]}" for other in others] for i in chosen
        ]
        places = [_where(place, setting) for place, setting in zip(places, settings_of)]
        parts = [each.values[chosen] for each in (points, *others)]
        return _Bounded(Functionals(self._measured(parts), places), values.tolist())

    def _at_every_setting(self, own: Functionals) -> Functionals:
        """Measure rows of the margin at each corner of the other variables, which run fastest."""
        others = [margin.corners() for margin in self.effect.others]
        if len(self.reference) > 1:  # a joint effect is zero at the second variable's reference too
            second = self.effect.others[0]
            C, places = second.outline(None, self.reference[1])
            others[0] = Functionals(C, [f"{second.name} is {place}" for place in places])
        sizes = [len(part.C) for part in (own, *others)]
        width = len(self.effect.terms.names)
        what = f"The limits on {self.name}"
        require_fits(math.prod(sizes), width, what, "Use fewer levels.", ConstraintError)
        picks = np.indices(sizes).reshape(len(sizes), -1)
        parts = [part.C[picked] for part, picked in zip((own, *others), picks)]
        cells = product(own.places, *(other.places for other in others))
        return Functionals(self._measured(parts), [_where(cell[0], cell[1:]) for cell in cells])

    def _measured(self, parts: Sequence[Array]) -> Array:
        C = self.effect.measured(parts, self.reference) * self.effect.over_all_lags
        return cancelled(C, np.abs(C).max(axis=0, initial=0.0)) + 0.0


def _where(place: str, settings: Sequence[str]) -> str:
    return f"{place} where {', '.join(settings)}".strip() if settings else place


def _cells(margins: Sequence[Margin], bound: ByLabel) -> list[Points]:
    """Return each variable's part of labels that are tuples."""
    names = [margin.name for margin in margins]
    if any(isinstance(label, tuple) and len(label) != len(names) for label in bound.labels):
        raise ValueError(
            f"a bound has the label {bound.labels[0]!r}; expected a value of {listing(names)}, as "
            "in the index of effect's table with no lag=."
        )
    parts: list[Sequence[Hashable]] = list(zip(*bound.labels))
    if set(bound.names) == set(names):
        parts = [parts[bound.names.index(name)] for name in names]
    return [margin.points(list(part)) for margin, part in zip(margins, parts)]


def _between_groups(effect: Effect, item: Limits) -> Functionals:
    """Return the jumps of a step function, such as ``C(age // 10)`` along age."""
    values, places = effect.margin.outline(item.on, None)
    jumps = minus(values[1:], values[:-1])
    kept = np.flatnonzero(jumps.any(axis=1)).tolist()
    return Functionals(jumps[kept], [places[i + 1] for i in kept])


def _on_link_scale(bound: float, item: Limits) -> float:
    if not item.exp:
        return bound
    return math.log(bound) if bound > 0 else -math.inf


def _require_possible(row: _Row, item: Limits, advice: str) -> None:
    """Refuse limits that cross, or that exclude a number which no coefficient can change."""
    if row.lb > row.ub:
        raise InfeasibleError(
            f"The limits on {row.subject} contradict each other {row.place or 'everywhere'}: the "
            f"lower is {row.lb:g}, and the upper {row.ub:g}."
        )
    fixed = 1.0 if item.exp else 0.0
    if row.weights.any() or row.lb - CANCELLATION <= fixed <= row.ub + CANCELLATION:
        return
    raise InfeasibleError(
        f"The limit '{row}' cannot hold: that number is {fixed:g} whatever the coefficients."
        f"{advice} To leave that place out, give skip= or on=."
    )


def _warn_of_another_reference(rows: Sequence[_Row], item: Limits, table: _Table) -> None:
    """Warn if the bounds come from an earlier table that was measured from somewhere else."""
    if item.ref is not None or not table.reference:
        return
    earlier = [
        bound
        for bound in (item.lb, item.ub)
        if isinstance(bound, ByLabel) and table.effect.name in bound.names
    ]
    place = ""
    if len(earlier) == 2 and not (item.on or item.skip):
        place = _centred_place(rows, item.exp)
    if earlier and not place:
        place = _other_low_end(earlier[0], table)
    if place:
        warn(
            f"The limits on {table.name} seem to come from a table whose reference is {place}, "
            f"but this model's effect is measured from {table.origin}. Give ref= to say which is "
            "meant."
        )


def _centred_place(rows: Sequence[_Row], exp: bool) -> str:
    """Return where the bounds are symmetric about no effect, unless that is the reference."""
    centred = [row for row in rows if _is_centred(row, exp)]
    if 0 < len(centred) < len(rows) and all(row.weights.any() for row in centred):
        return centred[0].place
    return ""


def _other_low_end(bound: ByLabel, table: _Table) -> str:
    """Return where a curve's table starts, which is its default reference, unless it is ours."""
    margin = table.effect.margin
    if not isinstance(margin, Continuous):
        return ""
    position = bound.names.index(table.effect.name)
    values = [label[position] if isinstance(label, tuple) else label for label in bound.labels]
    start = margin.points([min(values)]).texts[0]
    return "" if start == table.reference[0].texts[0] else f"at {start}"


def _is_centred(row: _Row, exp: bool) -> bool:
    if not exp:
        return math.isclose(row.lb, -row.ub, rel_tol=CANCELLATION)
    means = (row.lb + row.ub) / 2, row.lb * row.ub
    return any(math.isclose(mean, 1.0, rel_tol=CANCELLATION) for mean in means)
